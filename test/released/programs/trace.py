from cbf_safety_filter import SafetyFilter
from cbf_safety_filter.sim.trace import TraceRecorder
from cbf_safety_filter.tools.report import write_report

safety = SafetyFilter.from_urdf("urdf/arm.urdf", "config/arm.yaml")
recorder = TraceRecorder.of(safety)
position, velocity, nominal = [-0.75, 0.65, -0.1, 0, 1, 0], [0] * 6, [0.5, 0, 0, 0, 0, 0]
for step in range(300):
    t = step / safety.parameters.rate
    result = safety.step(position, velocity, nominal, t)
    recorder.add(t, position, velocity, nominal, result)
    velocity = result.command  # an ideal arm; read your own arm's state here
    position = position + velocity / safety.parameters.rate

trace = recorder.finish()
trace.save("run.npz")
write_report(trace, "report.html")
