//! What can be proved about a policy before it loads.
