//! How large a diagram can get: the bounds, the expanded tree and the gate.
