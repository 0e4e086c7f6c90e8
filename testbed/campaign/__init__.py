"""Seeded safety campaigns: random scenes, servos and hostile nominals, judged on real meshes."""
