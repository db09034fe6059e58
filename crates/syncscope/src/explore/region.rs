//! Our side of the memory that a job shares with the preload.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use memmap2::MmapRaw;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::Pid;
use rsync_posix_explorer_protocol::{
    self as protocol, MAGIC, Mode, Optional, Pulse, Record, Setup, Summary,
};

use super::run::{Order, Settings};

pub struct Region {
    file: File,
    memory: MmapRaw,
}

pub fn memory_file(name: &str) -> io::Result<File> {
    Ok(memfd_create(name, MFdFlags::MFD_CLOEXEC)?.into())
}

/// A name by which our descendants can open the file afresh.
pub fn path_of(file: &impl AsRawFd) -> PathBuf {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()).into()
}

/// Those that we may run on.
pub fn processors() -> Vec<usize> {
    let set = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
    (0..CpuSet::count())
        .filter(|&processor| set.is_set(processor) == Ok(true))
        .collect()
}

impl Region {
    pub fn new(settings: Settings, socket: Option<RawFd>) -> io::Result<Self> {
        let file = memory_file("syncscope-explore")?;
        file.set_len(size_of::<protocol::Region>() as u64)?;
        let region = Self {
            memory: MmapRaw::map_raw(&file)?,
            file,
        };
        let mut mask = [0; 16];
        processors()
            .into_iter()
            .for_each(|processor| mask[processor / 64 % 16] |= 1 << (processor % 64));
        let setup = Setup {
            magic: MAGIC,
            socket: socket.unwrap_or(-1),
            calls_only: settings.calls_only.into(),
            spurious_wakeups: settings.spurious_wakeups.into(),
            max_delay_ns: settings.max_delay_ns,
            realtime_ns: settings.realtime_ns,
            monotonic_ns: settings.monotonic_ns,
            processors: mask,
        };
        // SAFETY: the mapping holds a region, and nobody else has it yet.
        unsafe { (*region.pointer()).setup = setup };
        Ok(region)
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        let memory = MmapRaw::map_raw(&file)?;
        let fits = memory.len() == size_of::<protocol::Region>();
        fits.then_some(Self { file, memory })
            .ok_or(io::ErrorKind::InvalidData.into())
    }

    fn pointer(&self) -> *mut protocol::Region {
        self.memory.as_mut_ptr().cast()
    }

    pub fn path(&self) -> PathBuf {
        path_of(&self.file)
    }

    pub fn pulse(&self) -> &Pulse {
        // SAFETY: the mapping holds a region, and this part is atomic.
        unsafe { &(*self.pointer()).pulse }
    }

    /// For use between runs.
    pub fn record(&self) -> &Record {
        // SAFETY: the mapping holds a region, in which any bytes are valid.
        unsafe { &(*self.pointer()).record }
    }

    /// For use between runs.
    pub fn clear_record(&mut self) {
        // SAFETY: as in `record`.
        let record = unsafe { &mut (*self.pointer()).record };
        record.summary = Summary::default();
        record.segments.truncate(0);
        let pulse = self.pulse();
        pulse.tid.store(0, Relaxed);
        pulse.nudged_beat.store(0, Relaxed);
        pulse.grace_ms.store(0, Relaxed);
    }

    /// For use between runs. Gives the run's limit on steps.
    pub fn plan(&mut self, order: Order) -> u64 {
        self.clear_record();
        // SAFETY: as in `record`.
        let plan = unsafe { &mut (*self.pointer()).plan };
        plan.segments.truncate(0);
        plan.is_traced = matches!(order, Order::Trace(_)).into();
        match order {
            Order::Search {
                seed,
                number,
                max_steps,
            } => {
                (plan.mode, plan.seed, plan.number) = (Mode::Search as u32, seed, number);
                (plan.max_steps, plan.rand_seed) = (max_steps, Optional::new(None));
            }
            Order::Try(schedule) | Order::Repeat(schedule) | Order::Trace(schedule) => {
                plan.mode = if matches!(order, Order::Try(_)) {
                    Mode::Lenient
                } else {
                    Mode::Exact
                } as u32;
                (plan.max_steps, plan.rand_seed) =
                    (schedule.max_steps, Optional::new(schedule.rand_seed));
                for &segment in &schedule.segments {
                    plan.segments.push(segment);
                }
            }
        }
        plan.max_steps
    }
}
