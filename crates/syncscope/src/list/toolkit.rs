//! Semaphore sets, waitable objects, channels and allocators.

use std::fs::File;
use std::io;
use std::time::Duration;

use nix::time::ClockId;
use rsync_posix_detector::procfs;
use rsync_posix_formats::toolkit::{
    self, Description, Family, Header, Thread, allocator, channel, semset, waitable,
};

use crate::report::{NamedObject, Party};
use crate::sys::read_start;

pub fn noun(family: Family) -> &'static str {
    match family {
        Family::SemaphoreSet => "semaphore set",
        Family::Waitable => "waitable object",
        Family::Channel => "channel",
        Family::Allocator => "allocator",
    }
}

pub fn read(file: &File, object: &mut NamedObject) -> io::Result<()> {
    let problem = |error: toolkit::Error| io::Error::other(error.to_string());
    let header = Header::decode(&read_start(file, Header::SIZE)?).map_err(problem)?;
    match toolkit::describe(&read_start(file, header.described_length())?).map_err(problem)? {
        Description::SemaphoreSet(view) => semaphore_set(view, object),
        Description::Waitable(view) => waitable(view, object),
        Description::Channel(view) => channel(view, object),
        Description::Allocator(view) => allocator(view, object),
    }
    Ok(())
}

fn party(thread: Thread, detail: impl Into<Option<String>>) -> Party {
    Party::new(thread.pid, thread.tid, detail.into())
}

fn semaphore_set(set: semset::View, object: &mut NamedObject) {
    object.values = set.values().map(u64::from).collect();
    object.detail = set.is_removed().then(|| "removed".into());
    for adjustment in set.adjustments() {
        let pid = adjustment.process.pid();
        let has_ended = procfs::has_process_ended(pid);
        let when = if has_ended {
            "at the next call, since it has ended"
        } else {
            "when it ends"
        };
        let detail = format!(
            "semaphore {} gets {:+} {when}",
            adjustment.semaphore, adjustment.amount
        );
        object.holders.push(party(Thread { pid, tid: pid }, detail));
    }
    for waiter in set.waiters() {
        let wish = if waiter.for_zero { "be zero" } else { "rise" };
        object.waiters.push(party(
            waiter.thread,
            format!("for semaphore {} to {wish}", waiter.semaphore),
        ));
    }
}

fn waitable(view: waitable::View, object: &mut NamedObject) {
    let reset = |is_manual| {
        if is_manual {
            "manual-reset"
        } else {
            "auto-reset"
        }
    };
    let mut value = view.value();
    object.detail = Some(match view.kind {
        waitable::Kind::Mutex if view.is_abandoned() => "abandoned mutex".into(),
        waitable::Kind::Mutex => "mutex".into(),
        waitable::Kind::Semaphore { maximum } => format!("semaphore with a maximum of {maximum}"),
        waitable::Kind::Event { manual_reset } => format!("{} event", reset(manual_reset)),
        waitable::Kind::Timer { manual_reset } => match view
            .schedule()
            .map(|it| it.due.checked_sub(monotonic_now()))
        {
            Some(Some(left)) => format!(
                "{} timer, due in {:.3} s",
                reset(manual_reset),
                left as f64 / 1e9
            ),
            overdue => {
                value |= u32::from(overdue.is_some());
                format!("{} timer", reset(manual_reset))
            }
        },
    });
    object.values.push(value.into());
    object.holders.extend(
        view.owner()
            .map(|(owner, depth)| party(owner, (depth > 1).then(|| format!("{depth} times")))),
    );
    object.waiters.extend(
        view.waiters()
            .map(|it| party(it.thread, it.for_all.then(|| "with others at once".into()))),
    );
}

fn monotonic_now() -> u64 {
    let now = ClockId::CLOCK_MONOTONIC.now();
    now.map_or(0, |now| Duration::from(now).as_nanos() as u64)
}

fn channel(view: channel::View, object: &mut NamedObject) {
    object.values.push(view.queued());
    let state = if view.is_shut_down() {
        ", shut down"
    } else {
        ""
    };
    let channel::Layout {
        capacity,
        message_size,
    } = view.layout;
    object.detail = Some(format!(
        "room for {capacity} messages of {message_size} bytes{state}"
    ));
    for call in view.calls() {
        object
            .waiters
            .push(party(call.caller, "for a reply".to_string()));
        object.holders.extend(
            call.server
                .map(|server| party(server, format!("owes thread {} a reply", call.caller.tid))),
        );
    }
}

fn allocator(view: allocator::View, object: &mut NamedObject) {
    fn listed(units: impl Iterator<Item = u32>) -> String {
        format!("{:?}", units.collect::<Vec<_>>())
    }
    object.values = view.available().map(u64::from).collect();
    object.detail = Some(format!("totals {}", listed(view.totals())));
    for client in view.clients().filter(|it| it.held().any(|held| held != 0)) {
        let pid = client.process().pid();
        let (held, maximum) = (listed(client.held()), listed(client.maximum()));
        let mut detail = format!("{held} of at most {maximum}");
        if procfs::has_process_ended(pid) {
            detail += ", until the next call, since it has ended";
        }
        object.holders.push(party(Thread { pid, tid: pid }, detail));
    }
    for (thread, client) in view.waiters() {
        let detail = format!("for {}", listed(client.wanted()));
        object.waiters.push(party(thread, detail));
    }
}
