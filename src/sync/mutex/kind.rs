//! What sort of mutex this is, in the bits of glibc's `__kind`.

use crate::sys::futex::Scope;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Kind(pub(super) u32);

const TYPE: u32 = 3;
const ROBUST: u32 = 16;
const INHERITING: u32 = 32;
const CEILING: u32 = 64;
const SHARED: u32 = 128;
/// Set by glibc, and of no meaning to us.
const ELISION_HINTS: u32 = 256 | 512;

/// How the lock word is used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Plain,
    Ceiling,
    /// The word holds its owner's id, for the kernel: robust, inheriting or both.
    Owned,
}

impl Kind {
    pub const NORMAL: Self = Self(0);
    pub const RECURSIVE: Self = Self(1);
    pub const ERROR_CHECKING: Self = Self(2);
    /// The same as `NORMAL`, since every mutex here adapts.
    pub const ADAPTIVE: Self = Self(3);
    pub(super) const DESTROYED: Self = Self(u32::MAX);

    pub const fn shared(self) -> Self {
        Self(self.0 | SHARED)
    }

    /// Also shared: the kernel's wake for a dead owner reaches only shared sleepers.
    pub const fn robust(self) -> Self {
        Self(self.0 | ROBUST | SHARED)
    }

    pub const fn inheriting(self) -> Self {
        Self(self.0 | INHERITING)
    }

    pub(super) const fn with_ceiling(self) -> Self {
        Self(self.0 | CEILING)
    }

    /// Private, plain and normal: nearly every mutex there is.
    #[inline(always)]
    pub(super) fn is_default(self) -> bool {
        self.is(Self::NORMAL)
    }

    /// Equal but for the hints. A fast path goes on with `other`, whose bits the compiler knows.
    #[inline(always)]
    pub(super) fn is(self, other: Self) -> bool {
        self.0 & !ELISION_HINTS == other.0
    }

    #[inline(always)]
    pub(super) fn is_plain(self) -> bool {
        self.0 & !(TYPE | SHARED | ELISION_HINTS) == 0
    }

    /// Robust and not inheriting.
    #[inline(always)]
    pub(super) fn is_robust_only(self) -> bool {
        self.0 & !(TYPE | SHARED | ELISION_HINTS) == ROBUST
    }

    /// The type alone. A fast path rebuilds the kind from it, so that the compiler knows the rest.
    #[inline(always)]
    pub(super) fn without_protocol(self) -> Self {
        Self(self.0 & TYPE)
    }

    /// Whether the holder is counted in `users`, where glibc in another process expects it.
    #[inline(always)]
    pub(super) fn counts_holder(self) -> bool {
        self.0 & SHARED != 0
    }

    /// None for a destroyed mutex, or bytes that never were one.
    #[inline(always)]
    pub(super) fn protocol(self) -> Option<Protocol> {
        match self.0 & !(TYPE | SHARED | ELISION_HINTS) {
            0 => Some(Protocol::Plain),
            CEILING => Some(Protocol::Ceiling),
            bits if bits & !(ROBUST | INHERITING) == 0 => Some(Protocol::Owned),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn is_recursive(self) -> bool {
        self.0 & TYPE == Self::RECURSIVE.0
    }

    #[inline(always)]
    pub fn is_error_checking(self) -> bool {
        self.0 & TYPE == Self::ERROR_CHECKING.0
    }

    #[inline(always)]
    pub fn checks_owner(self) -> bool {
        self.is_recursive() || self.is_error_checking()
    }

    #[inline(always)]
    pub fn is_robust(self) -> bool {
        self.0 & ROBUST != 0
    }

    #[inline(always)]
    pub fn is_inheriting(self) -> bool {
        self.0 & INHERITING != 0
    }

    #[inline(always)]
    pub fn scope(self) -> Scope {
        Scope::shared_if(self.0 & (SHARED | ROBUST) != 0)
    }
}
