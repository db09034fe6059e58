//! What `profile` records: times, by object and by call stack.

use super::identity::Request;
use super::watcher::Watcher;
use crate::sys::observe::ticks;
use core::sync::atomic::Ordering::Relaxed;
use rsync_posix_formats::watch::{
    Account, Counts, Histogram, Hold, Id, Kind, Origin, Subject, mix,
};

/// Where a time goes. Either number is 0 if its table was full.
#[derive(Clone, Copy, Default)]
pub struct Attribution {
    subject: Id,
    tally: Id,
}

impl Attribution {
    #[inline]
    pub fn write_to(self, account: &Account) {
        account.subject.set(self.subject);
        account.tally.set(self.tally);
    }
}

impl From<&Account> for Attribution {
    #[inline]
    fn from(account: &Account) -> Self {
        Self {
            subject: account.subject.get(),
            tally: account.tally.get(),
        }
    }
}

/// All the time that threads have waited for a subject, unfinished waits included.
///
/// One word holds the number of waiters and, above it, the sum of the waits' ends less the sum of
/// their starts. Adding the present time once for each waiter completes that sum. Whoever releases
/// or signals is charged what has accrued since the last one did.
struct Backlog<'a>(&'a Subject);

impl Backlog<'_> {
    const COUNT_BITS: u32 = 16;

    fn enter(&self, now: u64) {
        self.0
            .backlog
            .add((now << Self::COUNT_BITS).wrapping_neg().wrapping_add(1));
    }

    fn leave(&self, now: u64) {
        let change = (now << Self::COUNT_BITS).wrapping_sub(1);
        let backlog = self.0.backlog.add(change).wrapping_add(change);
        if Self::waiters(backlog) == 0 {
            // What is left is the time to wake up, or a wait that timed out: nobody's doing.
            self.0.charged.set(backlog);
        }
    }

    fn waiters(backlog: u64) -> u64 {
        backlog % (1 << Self::COUNT_BITS)
    }

    #[inline]
    fn has_waiters(&self) -> bool {
        Self::waiters(self.0.backlog.get()) != 0
    }

    fn settle(&self, now: u64) -> u64 {
        let backlog = self.0.backlog.get();
        let waiters = Self::waiters(backlog);
        let total = (backlog - waiters).wrapping_add(waiters.wrapping_mul(now) << Self::COUNT_BITS);
        let accrued = total.wrapping_sub(self.0.charged.0.swap(total, Relaxed)) as i64;
        // Negative if a thread with a later reading of the clock got here first.
        accrued.max(0) as u64 >> Self::COUNT_BITS
    }
}

/// What is left to do after the lock has been released.
#[derive(Clone, Copy, Default)]
pub struct Release {
    counts: Option<&'static Counts>,
    held: u64,
    caused: u64,
}

impl Release {
    #[inline]
    pub fn finish(self) {
        if let Some(counts) = self.counts {
            counts.uses.add(1);
            counts.held.add(self.held);
            if self.caused != 0 {
                counts.caused.add(self.caused);
            }
        }
    }
}

impl Watcher {
    pub fn attribute_request(self, request: &Request, is_nested: bool) -> Attribution {
        let attribution =
            self.attribute(request.kind, request.address, request.origin, request.stack);
        let inner = attribution.subject;
        if is_nested {
            let held = self
                .thread
                .holds()
                .filter(|hold| hold.claim.kind().is_some_and(Kind::nests));
            for outer in held.map(|hold| hold.account.subject.get()) {
                self.region
                    .nestings
                    .find_or_insert(pair(outer, inner), |nesting| {
                        nesting.outer.set(outer);
                        nesting.inner.set(inner);
                    });
            }
        }
        attribution
    }

    #[inline]
    pub fn end_hold(self, hold: &Hold) -> Release {
        let (now, attribution) = (ticks(), Attribution::from(&hold.account));
        let backlog = self
            .region
            .subjects
            .get(attribution.subject)
            .map(Backlog)
            .filter(Backlog::has_waiters);
        Release {
            counts: self.counts(attribution),
            held: now.saturating_sub(hold.since.get()),
            caused: backlog.map_or(0, |backlog| backlog.settle(now)),
        }
    }

    /// For an acquisition whose end will not be timed.
    pub fn count_brief_hold(self, attribution: Attribution) {
        if let Some(counts) = self.counts(attribution) {
            counts.uses.add(1);
        }
    }

    pub fn count_use(self, kind: Kind, address: u64) {
        self.count_brief_hold(Attribution {
            subject: self.subject(kind, address, self.origin_of(kind, address)),
            tally: 0,
        });
    }

    pub fn charge_signal(self, kind: Kind, address: u64) {
        let origin = self.origin_of(kind, address);
        let subject = self.subject(kind, address, origin);
        if let Some(backlog) = self
            .region
            .subjects
            .get(subject)
            .map(Backlog)
            .filter(Backlog::has_waiters)
            && let Some(counts) =
                self.counts(self.attribute(kind, address, origin, self.short_stack()))
        {
            counts.caused.add(backlog.settle(ticks()));
        }
    }

    pub fn start_timing_wait(self, kind: Kind, address: u64) {
        // A signal handler may wait in the middle of a wait.
        self.stop_timing_wait();
        let now = ticks();
        let attribution = self.attribute(
            kind,
            address,
            self.origin_of(kind, address),
            self.whole_stack(),
        );
        if let Some(subject) = self.region.subjects.get(attribution.subject) {
            Backlog(subject).enter(now);
            attribution.write_to(&self.thread.waiting_on);
            self.thread.waiting_since.set(now);
        }
    }

    pub fn stop_timing_wait(self) {
        let (since, attribution) = (
            self.thread.waiting_since.get(),
            Attribution::from(&self.thread.waiting_on),
        );
        let subject = self
            .region
            .subjects
            .get(attribution.subject)
            .filter(|_| since != 0);
        let Some((subject, counts)) = subject.zip(self.counts(attribution)) else {
            return;
        };
        self.thread.waiting_since.set(0);
        let now = ticks().max(since);
        let waited = now - since;
        Backlog(subject).leave(now);
        counts.waits.add(1);
        counts.waited.add(waited);
        if waited > subject.worst_wait.get() {
            subject.worst_wait.0.fetch_max(waited, Relaxed);
        }
        let histograms = &self.region.histograms;
        if let Some(histogram) = histograms
            .get(histograms.find_or_insert(Subject::histogram_key(attribution.subject), |_| {}))
        {
            histogram.0[Histogram::bucket_of(waited)].add(1);
        }
    }

    fn origin_of(self, kind: Kind, address: u64) -> Origin {
        self.identify_here(kind, address).origin
    }

    #[inline]
    fn subject(self, kind: Kind, address: u64, origin: Origin) -> Id {
        let own = self
            .region
            .subjects
            .find(subject_key(kind, address, origin));
        own.unwrap_or_else(|| self.new_subject(kind, address, origin))
    }

    /// One origin cannot use up the table, and half of it is kept for overflow subjects.
    #[cold]
    fn new_subject(self, kind: Kind, address: u64, origin: Origin) -> Id {
        let subjects = &self.region.subjects;
        let insert = |address| {
            subjects.find_or_insert(subject_key(kind, address, origin), |subject| {
                subject.address.set(address);
                subject.kind.set(kind.object() as u32);
                subject.origin.set(origin.0);
            })
        };
        let overflow = insert(0);
        let Some(members) = subjects.get(overflow).map(|subject| &subject.members) else {
            return 0;
        };
        if members.get() < Subject::MAX_MEMBERS && !subjects.is_half_full() {
            members.add(1);
            return insert(address);
        }
        if members.get() <= Subject::MAX_MEMBERS {
            members.set(Subject::MAX_MEMBERS + 1);
        }
        overflow
    }

    /// A tally's key is made from its subject's, so that one look-up usually finds both.
    #[inline]
    fn attribute(self, kind: Kind, address: u64, origin: Origin, stack: Id) -> Attribution {
        let tallies = &self.region.tallies;
        let key = |address| mix(subject_key(kind, address, origin), stack.into());
        let known = |tally| {
            let subject = tallies.get(tally)?.subject.get();
            Some(Attribution { subject, tally })
        };
        tallies
            .find(key(address))
            .and_then(known)
            .unwrap_or_else(|| {
                let subject = self.subject(kind, address, origin);
                let address = self
                    .region
                    .subjects
                    .get(subject)
                    .map_or(0, |it| it.address.get());
                let tally = tallies.find_or_insert(key(address), |tally| {
                    tally.subject.set(subject);
                    tally.stack.set(stack);
                });
                Attribution { subject, tally }
            })
    }

    #[inline]
    fn counts(self, attribution: Attribution) -> Option<&'static Counts> {
        let own = self
            .region
            .tallies
            .get(attribution.tally)
            .map(|tally| &tally.counts);
        own.or_else(|| Some(&self.region.subjects.get(attribution.subject)?.rest))
    }
}

#[inline]
fn pair(first: u32, second: u32) -> u64 {
    mix(0, u64::from(first) << 32 | u64::from(second))
}

#[inline]
fn subject_key(kind: Kind, address: u64, origin: Origin) -> u64 {
    mix(pair(kind.object() as u32, origin.0), address)
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn each_release_is_charged_the_waiting_since_the_last() {
        // SAFETY: a subject holds only integers.
        let subject: Subject = unsafe { core::mem::zeroed() };
        let backlog = Backlog(&subject);
        // The sums wrap within this test.
        let at = |time: u64| (1 << 48) - 150 + time;
        backlog.enter(at(100));
        backlog.enter(at(130));
        assert_eq!(backlog.settle(at(200)), 100 + 70);
        backlog.leave(at(205));
        assert_eq!(backlog.settle(at(210)), 5 + 10);
        backlog.leave(at(220));
        assert!(!backlog.has_waiters());
        backlog.enter(at(1000));
        assert_eq!(backlog.settle(at(1001)), 1);
    }
}
