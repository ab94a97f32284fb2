// A floor with a round stair opening, and a short wall under it. In metres.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 9, 6};
Disk(2) = {2.2, 4.2, 0, 0.9};
BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}
Point(100) = {5, 6, 0};
Point(101) = {5, 4.5, 0};
Line(100) = {100, 101};
BooleanFragments{Surface{1}; Delete;}{Curve{100}; Delete;}

Physical Surface("slab") = Surface{:};
Physical Curve("core") = Curve In BoundingBox{-0.1, -1, -1, 0.1, 7, 1};
Physical Curve("facade") = Curve In BoundingBox{-1, 5.9, -1, 10, 6.1, 1};
Physical Curve("wall") = Curve In BoundingBox{4.9, 4.4, -1, 5.1, 6.1, 1};

Mesh.MeshSizeMax = 0.8;
Mesh.ElementOrder = 4; // so that refinement keeps the opening round
