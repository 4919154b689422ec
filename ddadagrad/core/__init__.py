"""The paper's algorithm: the box, AdaGrad's weights, Taylor steps, the guard and the recursion."""
