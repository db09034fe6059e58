//! Calling the program's function, and leaving it in the middle.
//!
//! A run that cannot go on jumps out of the call that found so. An error instead would let a
//! function that ignores it go on without the value that it asked for. A jump passes only the
//! program's frames and the entry point's, which hold nothing: each nested transaction lands it,
//! and jumps again.

use super::state::Level;
use super::{Exit, Step, Transaction, Word};
use crate::sys::jump::{Callee, Landing};
use crate::sys::{Errno, Result, thread};
use crate::wait::Deadline;
use core::cell::Cell;
use core::ffi::c_void;
use core::sync::atomic::Ordering::Relaxed;

/// It gets the `Transaction` and `argument`, and returns 0 or the status to cancel with.
#[derive(Clone, Copy)]
pub struct Function {
    pub code: Callee,
    pub argument: *mut c_void,
}

/// One call of a `Function`.
struct Frame {
    landing: Landing,
    exit: Cell<Option<Exit>>,
}

/// At most the address of any variable in the frames of this function's callers.
#[inline(always)]
fn stack_depth() -> usize {
    let variable = core::mem::MaybeUninit::<u8>::uninit();
    variable.as_ptr().addr()
}

impl Transaction {
    /// Whether the calling thread is inside this transaction. No other method may be called
    /// otherwise, except by the thread that got it from `threads::own`.
    #[inline(always)]
    pub fn is_running_here(&self) -> bool {
        self.runner.load(Relaxed) == thread::descriptor()
    }

    /// The outermost transaction.
    #[inline(always)]
    pub fn run_function(&self, function: Function, deadline: Option<&Deadline>) -> Result {
        self.stack_base.set(stack_depth());
        self.run(deadline, move || {
            self.runner.store(thread::descriptor(), Relaxed);
            self.call(function)
        })
    }

    #[inline(never)]
    pub fn nest_function(&self, function: Function) -> Step {
        self.nest(|| self.call(function))
    }

    pub fn or_else(&self, first: Function, second: Function) -> Step {
        match self.nest_function(first) {
            Err(Exit::Retry) => self.nest_function(second),
            step => step,
        }
    }

    /// Only inside `run` or `nest`, which see to it that nobody uses the frame after its end.
    #[inline(always)]
    fn call(&self, function: Function) -> Step {
        let frame = Frame {
            landing: Landing::new(),
            exit: Cell::new(None),
        };
        self.level.update(|level| Level {
            frame: (&raw const frame).expose_provenance(),
            ..level
        });
        let handle = core::ptr::from_ref(self).cast_mut().cast();
        // SAFETY: whoever made the `Function` vouched for it.
        match unsafe { frame.landing.call(function.code, handle, function.argument) } {
            0 => Ok(()),
            status => Err((frame.exit.get()).unwrap_or(Exit::Cancel(Errno::new(status)))),
        }
    }

    /// Jumps out of the innermost function.
    ///
    /// # Safety
    /// That function made the present call, and no frame in between has a destructor.
    #[cold]
    #[inline(never)]
    pub unsafe fn leave(&self, exit: Exit) -> ! {
        // SAFETY: `call` is still waiting for that function.
        unsafe {
            let frame = &*core::ptr::with_exposed_provenance::<Frame>(self.level.get().frame);
            frame.exit.set(Some(exit));
            frame.landing.jump()
        }
    }

    /// Whether `word` is a variable of a function inside the transaction. Writing that back would
    /// damage the frames of the commit.
    #[inline(always)]
    pub fn is_short_lived(&self, word: &Word) -> bool {
        (stack_depth()..self.stack_base.get()).contains(&core::ptr::from_ref(word).addr())
    }
}
