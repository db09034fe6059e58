//! Transactional memory
//!
//! A transaction is a function that reads and writes words through its handle. It takes effect at
//! one instant or not at all, among the threads of one process, and it never sees an inconsistent
//! state. The function may be run several times, and any call on the handle may leave it as
//! `longjmp` does. So it should do nothing that cannot be repeated or dropped, hold no lock and no
//! C++ object with a destructor across those calls, and never wait for another thread.
//!
//! A call on a handle gives `EINVAL` if that is null, and `EPERM` outside its transaction or its
//! thread. Any other error, `EINVAL` or `ENOMEM`, cancels the innermost transaction with that
//! status, so the function need not check. A transaction that is left by thread cancellation,
//! `pthread_exit`, an exception or a `longjmp` has no effect. No call is a cancellation point or
//! async-signal-safe, and signals do not end a wait.

use crate::ffi::convert::{self, status};
use crate::sys::hint::likely;
use crate::sys::jump::Callee;
use crate::sys::{Errno, Result};
use crate::toolkit::transaction::function::Function;
use crate::toolkit::transaction::{Exit, Step, Transaction, Word, threads};
use crate::wait::Deadline;
use core::ffi::{c_int, c_void};
use libc::{clockid_t, timespec};

/// What transactions read and write. It holds a pointer too, by way of `intptr_t`. While any
/// transaction can reach a word, every access to it must be through one.
#[allow(non_camel_case_types)]
pub type rsync_word_t = i64;

/// The handle of a running transaction.
#[allow(non_camel_case_types)]
pub struct rsync_tx_t(Transaction);

/// A transaction's function. It returns 0 to commit, or else a status to cancel with.
#[allow(non_camel_case_types)]
pub type rsync_tx_function_t =
    Option<unsafe extern "C-unwind" fn(tx: *mut rsync_tx_t, argument: *mut c_void) -> c_int>;

const INVALID: Exit = Exit::Cancel(Errno::EINVAL);

/// Runs `function` as a transaction. Gives 0 once it has committed, or the status that it was
/// cancelled with, and then it has had no effect. Inside another transaction it nests: a
/// cancellation undoes only its own work, and the rest takes effect with the outermost. `EDEADLK`:
/// it retried without having read anything. `ENOMEM`: no memory, or no thread-specific key.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_tx_run(
    function: rsync_tx_function_t,
    argument: *mut c_void,
) -> c_int {
    // SAFETY: the C contract.
    status(unsafe { run(function, argument, Some(&Deadline::NEVER)) })
}

/// Like `rsync_tx_run`, but gives `EAGAIN` if the function retries. Unless it is nested, it also
/// gives `EBUSY` rather than sleep until another transaction is out of the way.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_tx_tryrun(
    function: rsync_tx_function_t,
    argument: *mut c_void,
) -> c_int {
    // SAFETY: the C contract.
    status(unsafe { run(function, argument, None) })
}

/// Like `rsync_tx_run`, but stops waiting with `ETIMEDOUT` at `deadline` on `clock`
/// (`CLOCK_MONOTONIC` or `CLOCK_REALTIME`). If it is nested and retries, the whole transaction runs
/// again by then, and this call gives `ETIMEDOUT` to the enclosing function. So work the deadline
/// out before the outermost call, or each run will move it.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_tx_clockrun(
    function: rsync_tx_function_t,
    argument: *mut c_void,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    status(unsafe {
        convert::deadline(clock, deadline).and_then(|it| run(function, argument, Some(&it)))
    })
}

/// Stores the value of `*word` in `*value`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_tx_read(
    tx: *mut rsync_tx_t,
    word: *const rsync_word_t,
    value: *mut rsync_word_t,
) -> c_int {
    #[cold]
    #[inline(never)]
    unsafe fn in_full(tx: *mut rsync_tx_t, word: *const i64, value: *mut i64) -> c_int {
        // SAFETY: the C contract.
        unsafe {
            with(tx, |tx| {
                let (word, value) = (as_word(checked(word.cast_mut())?), checked(value)?);
                value.write(tx.read(word)? as i64);
                Ok(())
            })
        }
    }
    // SAFETY: the C contract.
    unsafe {
        if are_plainly_usable([tx.addr(), word.addr(), value.addr()])
            && let tx = &(*tx).0
            && likely(tx.is_running_here())
            && let Some(found) = tx.read_at_once(as_word(word))
        {
            value.write(found as i64);
            return 0;
        }
        in_full(tx, word, value)
    }
}

/// Makes `value` the value of `*word`, for this transaction at once and for others when it commits.
/// `EINVAL`: the word is a local variable of a function inside the transaction.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_tx_write(
    tx: *mut rsync_tx_t,
    word: *mut rsync_word_t,
    value: rsync_word_t,
) -> c_int {
    #[cold]
    #[inline(never)]
    unsafe fn in_full(tx: *mut rsync_tx_t, word: *mut i64, value: i64) -> c_int {
        // SAFETY: the C contract.
        unsafe {
            with(tx, |tx| match as_word(checked(word)?) {
                word if tx.is_short_lived(word) => Err(INVALID),
                word => tx.write(word, value as u64),
            })
        }
    }
    // SAFETY: the C contract.
    unsafe {
        if are_plainly_usable([tx.addr(), word.addr()])
            && let tx = &(*tx).0
            && likely(tx.is_running_here())
            && !tx.is_short_lived(as_word(word))
            && tx.write_at_once(as_word(word), value as u64)
        {
            return 0;
        }
        in_full(tx, word, value)
    }
}

/// Leaves the innermost transaction's function as if that had returned `status`, which is not 0.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_tx_cancel(tx: *mut rsync_tx_t, status: c_int) -> c_int {
    let exit = match status {
        0 => INVALID,
        _ => Exit::Cancel(Errno::new(status)),
    };
    // SAFETY: the C contract.
    unsafe { with(tx, |_| Err(exit)) }
}

/// Leaves the function and undoes the whole transaction, which runs again once another has written
/// a word that it read. The thread sleeps meanwhile.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_tx_retry(tx: *mut rsync_tx_t) -> c_int {
    // SAFETY: the C contract.
    unsafe { with(tx, |_| Err(Exit::Retry)) }
}

/// Runs `first` as a nested transaction. If that retries, undoes it and runs `second` instead. If
/// both retry, so does the caller, which then waits for what either read. Gives 0, or the status
/// that the branch was cancelled with.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_tx_orelse(
    tx: *mut rsync_tx_t,
    first: rsync_tx_function_t,
    first_argument: *mut c_void,
    second: rsync_tx_function_t,
    second_argument: *mut c_void,
) -> c_int {
    // SAFETY: the C contract.
    status(unsafe {
        running(tx).and_then(|tx| {
            let first = bind(first, first_argument);
            let (Some(first), Some(second)) = (first, bind(second, second_argument)) else {
                tx.leave(INVALID);
            };
            after_nested(tx, tx.or_else(first, second))
        })
    })
}

/// Stores in `*block` the address of `size` bytes from `malloc`, which are freed again unless the
/// transaction commits. Until then they are the caller's alone, to fill in with plain writes.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_tx_alloc(
    tx: *mut rsync_tx_t,
    size: usize,
    block: *mut *mut c_void,
) -> c_int {
    // SAFETY: the C contract.
    unsafe {
        with(tx, |tx| {
            checked(block)?.write(tx.allocate(size)?);
            Ok(())
        })
    }
}

/// Frees a block from `malloc` or `rsync_tx_alloc` if the transaction commits, and only after every
/// transaction that could still reach it has ended. This one or an earlier one must have taken it
/// out of the shared data. A null `block` is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_tx_free(tx: *mut rsync_tx_t, block: *mut c_void) -> c_int {
    // SAFETY: the C contract.
    unsafe {
        with(tx, |tx| {
            if block.is_null() {
                Ok(())
            } else {
                tx.free(block)
            }
        })
    }
}

/// Waits until each transaction that is now running has ended, started again or gone to sleep in a
/// retry. Memory that was taken out of the shared data before the call is then the caller's, to use
/// with plain accesses or to free in any way. Also frees what the caller and ended threads gave to
/// `rsync_tx_free`. `EDEADLK`: the caller is inside a transaction.
#[unsafe(no_mangle)]
pub extern "C-unwind" fn rsync_tx_quiesce() -> c_int {
    status(quiesce(Some(&Deadline::NEVER)))
}

/// Like `rsync_tx_quiesce`, but gives `EBUSY` rather than sleep.
#[unsafe(no_mangle)]
pub extern "C-unwind" fn rsync_tx_tryquiesce() -> c_int {
    status(quiesce(None))
}

/// Like `rsync_tx_quiesce`, but gives up with `ETIMEDOUT` at `deadline` on `clock`.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn rsync_tx_clockquiesce(
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the C contract.
    status(unsafe { convert::deadline(clock, deadline) }.and_then(|it| quiesce(Some(&it))))
}

#[inline(never)]
unsafe fn run(
    function: rsync_tx_function_t,
    argument: *mut c_void,
    deadline: Option<&Deadline>,
) -> Result {
    let function = bind(function, argument).ok_or(Errno::EINVAL)?;
    let tx = threads::own()?;
    if !tx.is_running_here() {
        return tx.run_function(function, deadline);
    }
    // SAFETY: the enclosing function made this call.
    unsafe { run_nested(tx, function, deadline) }
}

#[inline(never)]
unsafe fn run_nested(tx: &Transaction, function: Function, deadline: Option<&Deadline>) -> Result {
    let step = tx.nest_function(function);
    if step == Err(Exit::Retry) {
        tx.pass_retry_on(deadline)?;
    }
    // SAFETY: the caller's promise.
    unsafe { after_nested(tx, step) }
}

#[inline(never)]
fn quiesce(deadline: Option<&Deadline>) -> Result {
    match threads::own()? {
        tx if tx.is_running_here() => Err(Errno::EDEADLK),
        tx => tx.quiesce(deadline),
    }
}

/// Returns a nested transaction's cancellation. Any other exit leaves the enclosing function too.
unsafe fn after_nested(tx: &Transaction, step: Step) -> Result {
    step.map_err(|exit| match exit {
        Exit::Cancel(status) => status,
        // SAFETY: the caller runs inside `tx`, and holds nothing.
        _ => unsafe { tx.leave(exit) },
    })
}

fn bind(function: rsync_tx_function_t, argument: *mut c_void) -> Option<Function> {
    // SAFETY: the two types differ only in what a pointer points to.
    let code = unsafe { core::mem::transmute::<rsync_tx_function_t, Option<Callee>>(function) }?;
    Some(Function { code, argument })
}

#[inline(always)]
unsafe fn running<'a>(tx: *mut rsync_tx_t) -> Result<&'a Transaction> {
    if !is_usable(tx) {
        return Err(Errno::EINVAL);
    }
    // SAFETY: the C contract, and no `Transaction` is ever freed.
    let tx = unsafe { &(*tx).0 };
    likely(tx.is_running_here())
        .then_some(tx)
        .ok_or(Errno::EPERM)
}

/// Leaves the function if `action` fails.
#[inline(always)]
unsafe fn with(tx: *mut rsync_tx_t, action: impl FnOnce(&Transaction) -> Step) -> c_int {
    // SAFETY: the C contract. The function made this call, and `action` has been used up.
    status(unsafe { running(tx).map(|tx| action(tx).unwrap_or_else(|exit| tx.leave(exit))) })
}

#[inline(always)]
unsafe fn as_word<'a>(word: *const rsync_word_t) -> &'a Word {
    // SAFETY: the C contract, and the caller has checked the pointer.
    unsafe { Word::from_ptr(word.cast_mut().cast()) }
}

fn checked<T>(pointer: *mut T) -> Step<*mut T> {
    is_usable(pointer).then_some(pointer).ok_or(INVALID)
}

/// Whether all are aligned for a word and not null, in one test: null turns negative.
#[inline(always)]
fn are_plainly_usable<const N: usize>(addresses: [usize; N]) -> bool {
    const ALIGNMENT: usize = align_of::<Word>();
    let bits = (addresses.iter()).fold(0, |bits, address| bits | address.wrapping_sub(ALIGNMENT));
    likely(bits & (isize::MIN as usize | (ALIGNMENT - 1)) == 0)
}

fn is_usable<T>(pointer: *const T) -> bool {
    !pointer.is_null() && pointer.is_aligned()
}
