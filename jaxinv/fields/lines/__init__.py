"""Line data, such as flight lines: their geometry, and averages along them."""
