//! Finds accesses to an object's atomics that are not ordered before its release.

use core::cell::RefCell;
use core::ops::{Deref, Range};
use loom::cell::UnsafeCell;

struct Block {
    addresses: Range<usize>,
    /// Read by every access and written by `free`, so that loom reports a race between the two.
    life: UnsafeCell<()>,
    is_freed: bool,
}

thread_local! {
    static BLOCKS: RefCell<Vec<Block>> = const { RefCell::new(Vec::new()) };
    /// The live words whose addresses the kernel may be given.
    static EXPOSED: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn reset() {
    BLOCKS.with_borrow_mut(Vec::clear);
    EXPOSED.with_borrow_mut(Vec::clear);
}

/// The kernel can read the word at `address` from now on, until it is dropped.
pub(super) fn expose(address: usize) -> usize {
    conceal(address);
    EXPOSED.with_borrow_mut(|words| words.push(address));
    address
}

pub(super) fn conceal(address: usize) {
    EXPOSED.with_borrow_mut(|words| words.retain(|&word| word != address));
}

pub(super) fn is_exposed(address: usize) -> bool {
    EXPOSED.with_borrow(|words| words.contains(&address))
}

fn with_block(address: usize, action: impl FnOnce(&mut Block)) {
    BLOCKS.with_borrow_mut(|blocks| {
        let mut blocks = blocks.iter_mut();
        if let Some(block) = blocks.find(|block| block.addresses.contains(&address)) {
            action(block);
        }
    });
}

pub(super) fn touch(address: usize) {
    with_block(address, |block| {
        assert!(!block.is_freed, "an object was used after it was freed");
        block.life.with(|_| ());
    });
}

/// An object that a model frees while other threads may still refer to it.
pub struct Allocation<T>(Box<T>);

impl<T> Allocation<T> {
    pub fn new(object: T) -> Self {
        let allocation = Self(Box::new(object));
        let block = Block {
            addresses: allocation.address()..allocation.address() + size_of::<T>(),
            life: UnsafeCell::new(()),
            is_freed: false,
        };
        BLOCKS.with_borrow_mut(|blocks| blocks.push(block));
        allocation
    }

    /// The memory stays, but touching its atomics fails the model.
    pub fn free(&self) {
        with_block(self.address(), |block| {
            block.life.with_mut(|_| ());
            block.is_freed = true;
        });
    }

    fn address(&self) -> usize {
        core::ptr::from_ref::<T>(&self.0) as usize
    }
}

impl<T> Deref for Allocation<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> Drop for Allocation<T> {
    fn drop(&mut self) {
        let address = self.address();
        BLOCKS.with_borrow_mut(|blocks| blocks.retain(|block| block.addresses.start != address));
    }
}
