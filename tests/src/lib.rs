//! Network namespaces and other fixtures for black-box tests.
