//! The kernel objects of one generation: programs, tables and counters.
