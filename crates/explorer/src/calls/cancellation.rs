//! Cancellation points.

use std::ptr::null_mut;

use libc::c_int;

use crate::thread::Cancellation;
use crate::turn::Turn;

const CANCEL_ENABLE: c_int = 0;
const CANCEL_DISABLE: c_int = 1;

unsafe extern "C-unwind" {
    fn pthread_testcancel();
    fn pthread_setcancelstate(state: c_int, earlier: *mut c_int) -> c_int;
}

/// A cancellation point.
pub fn test_cancel(turn: &mut Turn) {
    if turn.thread().cancellation == Cancellation::Delivered {
        // SAFETY: our frames can be unwound.
        turn.outside(|| unsafe { pthread_testcancel() });
    }
}

/// Whether the next cancellation point would end this thread.
pub fn is_cancelled(turn: &mut Turn) -> bool {
    let mut state = CANCEL_DISABLE;
    if turn.thread().cancellation == Cancellation::Delivered {
        // SAFETY: the pointer is to a live integer, and the state is put back.
        unsafe {
            pthread_setcancelstate(CANCEL_DISABLE, &raw mut state);
            pthread_setcancelstate(state, null_mut());
        }
    }
    state == CANCEL_ENABLE
}

pub fn forbid() {
    // SAFETY: the earlier state need not be stored.
    unsafe { pthread_setcancelstate(CANCEL_DISABLE, null_mut()) };
}
