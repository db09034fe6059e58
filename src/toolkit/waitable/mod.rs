//! Waitable objects with Windows' rules: mutexes, semaphores, events and timers.
//!
//! Every kind is a number of units that waits take. Whoever adds one hands it to the first waiter
//! at once, so two quick sets of an event release two threads, and a reset takes nothing back.

mod claim;
#[cfg(all(test, loom))]
mod models;
mod sleep;
mod state;
mod undo;
mod units;
mod wait;

pub use rsync_posix_formats::toolkit::waitable::Kind;
pub use sleep::MAX_OBJECTS;
pub use state::Waitable;
pub use wait::{WaitFor, wait};

use super::shared::{FOREVER, Region};
use crate::sys::{Errno, Result};
use crate::watch;
use core::ffi::CStr;
use core::time::Duration;
use rsync_posix_formats::toolkit::Shape;

impl Waitable {
    /// A mutex with no units is created owned.
    pub fn create(name: Option<&CStr>, mode: u32, kind: Kind, units: u32) -> Result<Self> {
        if let Kind::Semaphore { maximum } = kind
            && (maximum == 0 || units > maximum)
        {
            return Err(Errno::EINVAL);
        }
        let is_owned = kind == Kind::Mutex && units == 0;
        let object = Region::create(name, mode, Shape::Waitable(kind), |object: &Self| {
            object.queue.initialise();
            let (locked, _) = object.begin(FOREVER)?;
            locked.set_units(units);
            if is_owned {
                locked.become_owner()?;
            }
            Ok(())
        })?;
        if is_owned {
            object.note_taken(false);
        }
        Ok(object)
    }

    pub fn unlock(&self) -> Result {
        require(self.kind == Kind::Mutex)?;
        if self.state.owner.is_mine() {
            watch::releasing(watch::Kind::Lock, self.held_address());
        }
        self.lock(FOREVER)?.give_up_ownership()
    }

    /// Returns the earlier count.
    pub fn release(&self, count: u32) -> Result<u32> {
        let Kind::Semaphore { maximum } = self.kind else {
            return Err(Errno::EINVAL);
        };
        require(count != 0)?;
        watch::signalling(watch::Kind::Waitable, self.address());
        let locked = self.lock(FOREVER)?;
        let earlier = (self.state.units.get()).saturating_add(locked.claimed_units());
        if count > maximum.saturating_sub(earlier) {
            return Err(Errno::EOVERFLOW);
        }
        locked.add_units(count);
        Ok(earlier)
    }

    pub fn set(&self) -> Result {
        require(matches!(self.kind, Kind::Event { .. }))?;
        watch::signalling(watch::Kind::Waitable, self.address());
        self.lock(FOREVER)?.add_units(1);
        Ok(())
    }

    pub fn reset(&self) -> Result {
        require(matches!(self.kind, Kind::Event { .. }))?;
        self.lock(FOREVER)?.clear();
        Ok(())
    }

    /// A zero period makes a one-shot timer.
    pub fn arm(&self, delay: Duration, period: Duration) -> Result {
        require(matches!(self.kind, Kind::Timer { .. }))?;
        let nanoseconds = |time: Duration| u64::try_from(time.as_nanos()).unwrap_or(u64::MAX);
        let locked = self.lock(FOREVER)?;
        locked.clear();
        let due = units::now().saturating_add(nanoseconds(delay));
        locked.schedule(due, nanoseconds(period));
        self.queue.notify_all();
        Ok(())
    }

    pub fn disarm(&self) -> Result {
        require(matches!(self.kind, Kind::Timer { .. }))?;
        self.lock(FOREVER)?.schedule(0, 0);
        Ok(())
    }
}

fn require(condition: bool) -> Result {
    condition.then_some(()).ok_or(Errno::EINVAL)
}
