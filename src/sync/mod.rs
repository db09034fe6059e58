//! The standard primitives.
