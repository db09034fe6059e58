//! Our own heap, so that the program's has the same addresses whatever we record.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::null_mut;

use crate::sys::{self, Global};

const SIZE: usize = 1 << 30;

/// Hands out blocks whose sizes are powers of two, and keeps a free list for each size.
struct Arena(Global<State>);

struct State {
    next: usize,
    end: usize,
    free: [*mut u8; usize::BITS as usize],
}

#[global_allocator]
static ARENA: Arena = Arena(Global::new(State {
    next: 0,
    end: 0,
    free: [null_mut(); usize::BITS as usize],
}));

fn class(layout: Layout) -> usize {
    layout
        .size()
        .max(layout.align())
        .max(16)
        .next_power_of_two()
        .ilog2() as usize
}

// SAFETY: blocks are aligned and disjoint. Only start-up and the thread with the turn allocate.
unsafe impl GlobalAlloc for Arena {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: see above.
        let state = unsafe { &mut *self.0.get() };
        let class = class(layout);
        let block = state.free[class];
        if !block.is_null() && (block as usize).is_multiple_of(layout.align()) {
            // SAFETY: a free block starts with the address of the next.
            state.free[class] = unsafe { block.cast::<*mut u8>().read() };
            return block;
        }
        if state.end == 0 {
            let Some(start) = sys::map(0, SIZE, libc::PROT_READ | libc::PROT_WRITE) else {
                return null_mut();
            };
            (state.next, state.end) = (start, start + SIZE);
        }
        let start = state.next.next_multiple_of(layout.align().max(16));
        if 1 << class > state.end.saturating_sub(start) {
            return null_mut();
        }
        state.next = start + (1 << class);
        start as *mut u8
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as in `alloc`; every block has room for a pointer.
        unsafe {
            let head = &mut (*self.0.get()).free[class(layout)];
            block
                .cast::<*mut u8>()
                .write(std::mem::replace(head, block));
        }
    }
}
