# The demo's path: a straight line from where the tool starts, through the ball of arm.yaml.
/**/cartesian_nominal:
  ros__parameters:
    link: tool0
    waypoints: [0.48, 0.44, 0.26]
    speed: 0.45
