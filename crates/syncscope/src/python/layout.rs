//! Where CPython keeps things on x86-64: the offsets that differ between its versions, as `offsetof`
//! gives them for each version's headers.

use std::ops::RangeInclusive;

/// The minor versions of Python 3 that can be read.
pub const VERSIONS: RangeInclusive<u8> = 9..=14;

#[derive(Clone, Copy)]
pub struct Layout {
    pub minor: u8,
    pub first_interpreter: Offset,
    pub next_interpreter: Offset,
    pub first_thread: Offset,
    /// In a thread's state: its `pthread_t`, and its innermost frame.
    pub thread_id: Offset,
    pub thread_frame: Offset,
    /// In 3.11 and 3.12 `thread_frame` leads to a structure that has the frame at this offset.
    pub frame_link: Option<u64>,
    pub frame: FrameLayout,
    pub code: CodeLayout,
    /// The attribute names that a class's instances share.
    pub shared_keys: u64,
    /// Where the characters of an ASCII string begin, and those of any other.
    pub text: [u64; 2],
}

#[derive(Clone, Copy)]
pub enum Offset {
    Fixed(u64),
    /// It moves between patch releases, and stands at this place in `_PyRuntime`.
    Published(u64),
}

#[derive(Clone, Copy)]
pub struct FrameLayout {
    pub caller: u64,
    pub code: u64,
    pub globals: u64,
    pub instruction: u64,
    pub locals: u64,
}

#[derive(Clone, Copy)]
pub struct CodeLayout {
    pub name: u64,
    pub file: u64,
    pub first_line: u64,
    pub line_table: u64,
    pub local_names: u64,
    /// A pointer to a `bytes` before 3.11, and from then on the instructions themselves.
    pub instructions: u64,
}

const V3_9: Layout = Layout {
    minor: 9,
    first_interpreter: Offset::Fixed(32),
    next_interpreter: Offset::Fixed(0),
    first_thread: Offset::Fixed(8),
    thread_id: Offset::Fixed(176),
    thread_frame: Offset::Fixed(24),
    frame_link: None,
    frame: FrameLayout {
        caller: 24,
        code: 32,
        globals: 48,
        instruction: 104,
        locals: 360,
    },
    code: CodeLayout {
        name: 112,
        file: 104,
        first_line: 40,
        line_table: 120,
        local_names: 72,
        instructions: 48,
    },
    shared_keys: 864,
    text: [48, 72],
};

const V3_10: Layout = Layout {
    minor: 10,
    frame: FrameLayout {
        instruction: 96,
        locals: 352,
        ..V3_9.frame
    },
    shared_keys: 872,
    ..V3_9
};

const V3_11: Layout = Layout {
    minor: 11,
    first_interpreter: Offset::Fixed(40),
    first_thread: Offset::Fixed(16),
    thread_id: Offset::Fixed(152),
    thread_frame: Offset::Fixed(56),
    frame_link: Some(8),
    frame: FrameLayout {
        caller: 48,
        code: 32,
        globals: 8,
        instruction: 56,
        locals: 72,
    },
    code: CodeLayout {
        name: 128,
        file: 112,
        first_line: 72,
        line_table: 136,
        local_names: 96,
        instructions: 184,
    },
    ..V3_10
};

const V3_12: Layout = Layout {
    minor: 12,
    first_thread: Offset::Fixed(72),
    thread_id: Offset::Fixed(136),
    frame_link: Some(0),
    frame: FrameLayout {
        caller: 8,
        code: 0,
        globals: 24,
        ..V3_11.frame
    },
    code: CodeLayout {
        first_line: 68,
        instructions: 192,
        ..V3_11.code
    },
    shared_keys: 880,
    text: [40, 56],
    ..V3_11
};

const V3_13: Layout = Layout {
    minor: 13,
    first_interpreter: Offset::Published(40),
    next_interpreter: Offset::Published(64),
    first_thread: Offset::Published(72),
    thread_id: Offset::Published(192),
    thread_frame: Offset::Published(184),
    frame_link: None,
    code: CodeLayout {
        instructions: 200,
        ..V3_12.code
    },
    ..V3_12
};

const V3_14: Layout = Layout {
    minor: 14,
    thread_id: Offset::Published(216),
    thread_frame: Offset::Published(208),
    frame: FrameLayout {
        locals: 80,
        ..V3_13.frame
    },
    code: CodeLayout {
        instructions: 208,
        ..V3_13.code
    },
    ..V3_13
};

impl Layout {
    pub fn of(minor: u8) -> Option<Self> {
        [V3_9, V3_10, V3_11, V3_12, V3_13, V3_14]
            .into_iter()
            .find(|it| it.minor == minor)
    }
}
