X Coefficients: [0, 0, 0, 0, 2.0e-06, 0.0008, 1.1]
Y Coefficients: [0, 0, 0, 0, 2.0e-06, -0.0008, 1.1]
Number of frames: 13
Step size in nm: 50
Magnification factor: 1.0
