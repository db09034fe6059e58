//! Finds where a signal has interrupted a thread, and which signal it was.

use gimli::X86_64;
use nix::sys::signal::Signal;
use rsync_posix_detector::naming::Namer;
use rsync_posix_detector::report::Frame;

use super::sample::Pulse;
use super::unwind::RawFrame;
use crate::symbols::Read;

/// In what the kernel puts on the stack, from the start of its `ucontext`.
const EARLIER_MASK: u64 = 296;
const SIGNAL_NUMBER: u64 = 304;
const MAX_CANDIDATES: usize = 3;

/// `stack` is what `namer` has made of `raw`, or of its outer frames.
pub fn mark_interruptions(
    raw: &[RawFrame],
    stack: &mut [Frame],
    namer: &Namer,
    pulse: &Pulse,
    read: Read,
) {
    let is_signal = |frame: &RawFrame| {
        let row = (frame.code.as_ref()).and_then(|it| it.0.row(frame.address.wrapping_sub(it.1)));
        row.is_some_and(|row| row.is_signal)
    };
    let mut mask = pulse.blocked;
    for (index, frame) in raw.iter().enumerate().filter(|it| is_signal(it.1)) {
        let Some(context) = frame.registers.get(X86_64::RSP) else {
            return;
        };
        let earlier = read(context.wrapping_add(EARLIER_MASK)).unwrap_or(0);
        let during = std::mem::replace(&mut mask, earlier);
        let given = read(context.wrapping_add(SIGNAL_NUMBER)).map(|it| it as i32);
        let interrupted = namer.stack(raw[index + 1..].iter().map(|it| it.address.wrapping_add(1)));
        if let Some(first) = stack
            .len()
            .checked_sub(interrupted.len())
            .and_then(|it| stack.get_mut(it))
        {
            first.interrupted_by = Some(name(during & !earlier, pulse.caught, given));
        }
    }
}

/// The kernel writes the number only for `SA_SIGINFO`, so `given` may be anything. But it blocks the
/// signal during its handler, unless told not to.
fn name(newly_blocked: u64, caught: u64, given: Option<i32>) -> String {
    /// glibc's own two.
    const INTERNAL: u64 = 3 << 31;
    let sets = [newly_blocked & caught, newly_blocked, caught].map(|set| set & !INTERNAL);
    let set = sets.into_iter().find(|&set| set != 0).unwrap_or(0);
    let mut numbers: Vec<i32> = (1..=64)
        .filter(|number| set >> (number - 1) & 1 != 0)
        .collect();
    if let Some(given) = given.filter(|it| numbers.contains(it)) {
        numbers = vec![given];
    }
    let spell = |&number: &i32| {
        Signal::try_from(number).map_or(format!("signal {number}"), |it| it.to_string())
    };
    match numbers.len() {
        1..=MAX_CANDIDATES => Vec::from_iter(numbers.iter().map(spell)).join(" or "),
        _ => "some signal".into(),
    }
}
