// A board of two materials with two screw holes, in metres.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.07, 0.1};
Rectangle(2) = {0.07, 0, 0, 0.09, 0.1};
Disk(3) = {0.147, 0.015, 0, 0.005};
Disk(4) = {0.147, 0.085, 0, 0.005};
BooleanDifference{Surface{2}; Delete;}{Surface{3, 4}; Delete;}
BooleanFragments{Surface{1, 2}; Delete;}{}

Physical Surface("alumina") = {1};
Physical Surface("steel") = {2};
Physical Curve("cooled") = Curve In BoundingBox{-0.001, -1, -1, 0.001, 1, 1};
Physical Curve("screws") = Curve In BoundingBox{0.14, 0.005, -1, 0.155, 0.095, 1};

Mesh.MeshSizeMax = 0.015;
Mesh.ElementOrder = 4; // so that refinement keeps the holes round
