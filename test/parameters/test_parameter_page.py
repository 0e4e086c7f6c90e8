"""docs/parameters.md agrees with the schema.

To write its tables anew: python test/parameters/test_parameter_page.py
"""

import re
from pathlib import Path

from cbf_safety_filter.parameters import Parameters, load_parameters
from cbf_safety_filter.parameters.fields import describe, keys
from cbf_safety_filter.parameters.ros import RosParameters
from cbf_safety_filter.parameters.yaml_text import parse_yaml

PAGE = Path(__file__).parents[2] / "docs" / "parameters.md"
START, END = "<!-- generated from the schema -->\n", "<!-- end of the generated part -->\n"
HEADINGS = {
    "Filter": None,
    "Servo": ["servo"],
    "Limits and inertia": ["limits", "inertia"],
    "Obstacles": ["obstacles"],
    "Tools and payloads": ["attachments"],
    "Point clouds": ["point_clouds"],
    "Effort commands": ["command_interface", "passive_joints", "driver_adds_gravity", "bands"],
    "Nodes only": keys(RosParameters),
}


def shown(default):
    if isinstance(default, tuple):
        items = ", ".join(map(str, default))
        return items and (f"`[{items}]`" if len(default) > 1 else f"`{items}`")
    if default is None or default == "":
        return ""
    return f"`{str(default).lower() if isinstance(default, bool) else default}`"


def tables():
    rows = {heading: "" for heading in HEADINGS}
    for name, field in describe(Parameters):
        key = name.partition(".")[0]
        heading = next((each for each in HEADINGS if key in (HEADINGS[each] or [])), "Filter")
        text = field.metadata["description"].replace("|", "\\|")
        live = " Can change at run time." * field.metadata["live"]
        rows[heading] += f"| `{name}` | {shown(field.default)} | {text}{live} |\n"
    header = "| Name | Default | Meaning |\n|---|---|---|\n"
    return "".join(f"\n## {heading}\n\n{header}{rows[heading]}" for heading in HEADINGS) + "\n"


def regenerated():
    before, rest = PAGE.read_text(encoding="utf-8").split(START)
    return before + START + tables() + END + rest.split(END)[1]


def test_the_tables_are_up_to_date():
    assert PAGE.read_text(encoding="utf-8") == regenerated(), __doc__


def test_the_examples_load():
    examples = re.findall(r"```yaml\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    assert examples
    for example in examples:
        assert load_parameters(parse_yaml(example), "/left/safety_filter").obstacles


if __name__ == "__main__":
    PAGE.write_text(regenerated(), encoding="utf-8")
