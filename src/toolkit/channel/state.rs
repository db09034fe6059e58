//! A channel's memory.

use super::request::{Call, Request};
use crate::sys::Result;
use crate::sys::atomic::Ordering::{Acquire, Relaxed};
use crate::sys::atomic::{AtomicU32, AtomicU64};
use crate::toolkit::shared::{EventCount, Lock, Region, Shared, Table, assert_layout, ensure};
use core::ptr::NonNull;
use rsync_posix_formats::toolkit::channel::{self as format, Layout};

#[derive(Default)]
#[repr(C)]
pub struct State {
    /// Set once, under the locks of both ends.
    pub(super) shut_down: AtomicU32,
    /// How many calls have had their memory reserved.
    pub(super) calls_used: AtomicU32,
}

assert_layout!(State, format::STATE.stride, shut_down at format::SHUT_DOWN,
    calls_used at format::CALLS_USED);

#[derive(Default)]
#[repr(C)]
pub struct End {
    pub lock: Lock,
    /// How many messages have passed this end. Written under the lock, so relaxed.
    pub(super) position: AtomicU64,
    /// The other side sleeps here, and takes this end's lock to begin.
    pub(super) events: EventCount,
}

assert_layout!(End, format::ENDS.stride, position at format::END_POSITION);

impl End {
    /// Wakes them all: one alone could be killed before it passed the news on.
    #[inline]
    pub fn wake_other_side(&self) {
        if self.events.has_sleeper() && !self.events.notify() {
            self.events.end_sleep();
        }
    }
}

#[derive(Default)]
#[repr(C)]
pub struct Slot {
    /// How many times the slot has been filled or emptied: even when it is empty. Its release
    /// stores and acquire loads hand over the rest of the slot, whose accesses are relaxed.
    pub(super) turn: AtomicU64,
    pub(super) request: AtomicU64,
    pub(super) length: AtomicU32,
}

assert_layout!(Slot, format::SLOT_HEADER);

impl Slot {
    pub fn describe(&self, length: usize, request: Option<Request>) {
        self.length.store(length as u32, Relaxed);
        self.request.store(Request::to_bits(request), Relaxed);
    }

    pub fn description(&self) -> (usize, Option<Request>) {
        let request = Request::from_bits(self.request.load(Relaxed));
        (self.length.load(Relaxed) as usize, request)
    }
}

pub struct Channel {
    pub(super) layout: Layout,
    pub(super) state: Shared<State>,
    pub(super) ends: [Shared<End>; 2],
    pub(super) slots: Table<Slot>,
    pub(super) calls: Table<Call>,
    pub(super) replies: Table<()>,
    pub(super) region: Region,
}

impl Channel {
    pub fn capacity(&self) -> usize {
        self.layout.capacity as usize
    }

    pub fn message_size(&self) -> usize {
        self.layout.message_size as usize
    }

    pub fn address(&self) -> usize {
        self.region.address()
    }

    #[inline]
    pub fn check_state(&self) -> Result {
        let is_sound = || {
            self.state.shut_down.load(Relaxed) <= 1
                && self.state.calls_used.load(Relaxed) as usize <= self.calls.len()
        };
        ensure(cfg!(loom) || is_sound())
    }

    pub fn is_shut_down(&self) -> bool {
        self.state.shut_down.load(Acquire) != 0
    }
}

/// Writable memory, which may be uninitialised.
#[derive(Clone, Copy)]
pub struct Buffer(NonNull<[u8]>);

impl Buffer {
    /// # Safety
    /// The memory stays writable while the value is in use.
    pub unsafe fn new(memory: NonNull<[u8]>) -> Self {
        Self(memory)
    }

    pub fn len(self) -> usize {
        self.0.len()
    }
}

pub fn copy_in(room: NonNull<[u8]>, message: &[u8]) {
    let length = message.len().min(room.len());
    // SAFETY: both ranges are that long, and the protocol gives the room to one thread at a time.
    unsafe {
        room.cast()
            .copy_from(NonNull::from(message).cast::<u8>(), length)
    };
}

pub fn copy_out(buffer: Buffer, contents: NonNull<[u8]>, length: usize) {
    let length = length.min(buffer.len()).min(contents.len());
    // SAFETY: as in `copy_in`.
    unsafe { buffer.0.cast().copy_from(contents.cast::<u8>(), length) };
}
