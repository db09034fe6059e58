//! The record-lock table of one file. `docs/internals/formats.md` describes it in full.

mod cells;
mod layout;
mod name;
mod snapshot;
mod span;
#[cfg(test)]
mod tests;

pub use cells::{
    Cell, Fence, Holdings, Lock, Mode, Node, Owner, OwnerKind, Record, Request, State, Waiter,
    index_of, seal, unseal,
};
pub use layout::*;
pub use name::{Name, Token};
pub use snapshot::{Held, Problem, Snapshot, Waiting};
pub use span::Span;
