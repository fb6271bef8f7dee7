//! Exact questions about policies: expectations, differences, dead rules and the minimum.
