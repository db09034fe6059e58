//! Tells a child of `fork` that marks left by its parent's threads are stale.
//!
//! `process::id` maps memory and asks the kernel, which the standard lock calls may not. They have
//! three numbers that need neither, each for one question:
//!
//! | Number | A child's is | An unrelated process's is | Tells whether |
//! |---|---|---|---|
//! | [`generation`] | one more | often the same | private memory was marked before a `fork`, in few bits |
//! | [`process_mark`] | another | another | pointers in an object are this process's |
//! | [`family`] | the same | another | thread ids in an object are of this PID namespace |

use super::tls::per_thread;
use super::{hash, raw, sandbox, thread};
use core::cell::Cell;
use core::sync::atomic::{AtomicPtr, AtomicU32, Ordering::Relaxed};

static GENERATION: AtomicU32 = AtomicU32::new(0);
static FAMILY: AtomicU32 = AtomicU32::new(0);
static HOOK: AtomicPtr<()> = AtomicPtr::new(core::ptr::null_mut());

/// 0 until it is first asked for.
static PROCESS_MARK: AtomicU32 = AtomicU32::new(0);
/// Process ids stay below this.
const ID_LIMIT: u32 = 1 << 22;

per_thread! {
    /// The thread's id in the parent, while it is inside `fork`; otherwise 0.
    fn id_before_fork() -> Cell<u32>
}

/// How many forks lie between the start of the program and this process.
#[inline]
pub fn generation() -> u32 {
    notice_fork();
    GENERATION.load(Relaxed)
}

/// Differs from the parent's, and from that of any other process in the same PID namespace. It is the
/// process id where that will do, so that two copies of the library agree.
#[inline]
pub fn process_mark() -> u32 {
    #[cold]
    fn learn() -> u32 {
        let ask = || sandbox::optional(raw::getpid)?.ok();
        let asked = if thread::is_alone() { None } else { ask() };
        let mark = asked.map_or_else(thread::id, |id| id as u32);
        // Relaxed: the first value stays, and is all that is published.
        (PROCESS_MARK.compare_exchange(0, mark, Relaxed, Relaxed))
            .map_or_else(|first| first, |_| mark)
    }
    if cfg!(loom) {
        return 1;
    }
    notice_fork();
    match PROCESS_MARK.load(Relaxed) {
        0 => learn(),
        mark => mark,
    }
}

#[inline]
fn notice_fork() {
    // Another library's fork handler can run before ours, and take locks.
    if id_before_fork().get() != 0 && id_before_fork().get() != thread::id() {
        in_child();
    }
}

/// A random number other than 0, which children inherit unless they seem to be in another PID
/// namespace. It is only a hint, since asking the kernel takes a call that a sandbox may forbid.
pub fn family() -> u32 {
    notice_fork();
    if FAMILY.load(Relaxed) == 0 {
        let seed = super::clock::rough_now() ^ u64::from(thread::id()) << 32;
        let number = hash::slot(seed as usize, 1 << 32) as u32;
        let _ = FAMILY.compare_exchange(0, number | 1, Relaxed, Relaxed);
    }
    FAMILY.load(Relaxed)
}

#[cold]
extern "C" fn in_child() {
    let parent = id_before_fork().take();
    if parent != 0 {
        // Relaxed: this is the child's only thread.
        GENERATION.fetch_add(1, Relaxed);
        // Ids start again in a new PID namespace.
        if thread::id() <= parent {
            FAMILY.store(0, Relaxed);
        }
        let (id, parents) = (thread::id(), PROCESS_MARK.load(Relaxed));
        // The first process of a new PID namespace can have its parent's id.
        let mark = if id == parents % ID_LIMIT {
            parents.wrapping_add(ID_LIMIT)
        } else {
            id
        };
        PROCESS_MARK.store(mark, Relaxed);
        sandbox::forget_other_threads();
        // SAFETY: null, or the function that `call_in_child` stored.
        let hook = unsafe { core::mem::transmute::<*mut (), Option<fn()>>(HOOK.load(Relaxed)) };
        hook.inspect(|hook| hook());
    }
}

/// Has each child call `hook`, of which there can be one, before it first uses the library. A
/// `pthread_atfork` made now would miss a `fork` that has begun, and run after earlier handlers.
pub fn call_in_child(hook: fn()) {
    // Relaxed: a child that inherits what the caller does next inherits this.
    HOOK.store(hook as *mut (), Relaxed);
}

pub fn install_handlers() {
    extern "C" fn before() {
        id_before_fork().set(thread::id());
    }
    extern "C" fn in_parent() {
        id_before_fork().set(0);
    }
    // SAFETY: the handlers are never unloaded and touch only the state above.
    unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
}
