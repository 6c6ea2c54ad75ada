"""Track a simulated walk through a room with two panels, and score it against the truth."""

import sdr_jpve as jpve

config, scene = jpve.preset("usrp_two_panels")
# The preset's anchors are placed with a tape measure. This run takes the survey as exact.
config = config.updated(
    base_station={"position_std_m": 0.0},
    ris=[{"position_std_m": 0.0, "orientation_std_deg": 0.0}] * 2,
    localizer={"mode": "track", "interval_s": None},
)
route = [{"to_m": (3.0, 1.5, 1.0)}, {"to_m": (3.0, 0.5, 1.0)}]
scene = scene.updated(route=route, frames=36, tape_m=0.0, tape_deg=0.0)

fixes = jpve.receive(config, jpve.SimulatedSource(config, scene))
# For motion capture, give its file in place of the scene, and align=True.
result = jpve.evaluate(fixes, scene)
result.plot("route.png")
for key in "fixes", "availability", "position_median_m", "position_p90_m", "position_coverage":
    print(f"{key}: {result.summary[key]:.3g}")
