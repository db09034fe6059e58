//! The machine, and the settings in which a cell runs: which CPUs it has and who competes for them.

use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;
use std::{fs, io, thread};

use nix::libc;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::utsname::uname;
use nix::unistd::{Pid, SysconfVar, sysconf};

const THIS_THREAD: Pid = Pid::from_raw(0);

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Setting {
    #[default]
    Free,
    OneCpu,
    /// Beside one busy loop for each CPU.
    Busy,
    /// A hypervisor may run virtual CPUs that wake each other on one real core. A loop at the
    /// lowest priority keeps each of the first two CPUs from halting.
    NoIdling,
}

impl Setting {
    pub const ALL: [Self; 4] = [Self::Free, Self::OneCpu, Self::Busy, Self::NoIdling];

    pub fn name(self) -> &'static str {
        ["free", "one-cpu", "busy", "no-idling"][self as usize]
    }
}

pub struct Host {
    /// Those that the benchmark was started with.
    pub cpus: Vec<usize>,
    pub kernel: String,
    pub glibc: String,
}

impl Host {
    pub fn describe() -> io::Result<Self> {
        let allowed = sched_getaffinity(THIS_THREAD)?;
        // SAFETY: glibc returns a static C string.
        let glibc = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) };
        Ok(Self {
            cpus: (0..CpuSet::count())
                .filter(|&cpu| allowed.is_set(cpu) == Ok(true))
                .collect(),
            kernel: uname()?.release().to_string_lossy().into(),
            glibc: glibc.to_string_lossy().into(),
        })
    }

    /// The setting applies to every process that `work` starts. The loops are the driver's threads,
    /// so they cannot outlive it.
    pub fn within<T>(&self, setting: Setting, work: impl FnOnce() -> T) -> io::Result<T> {
        // Relaxed: the flag publishes nothing.
        let done = &AtomicBool::new(false);
        let loops = match setting {
            Setting::Free | Setting::OneCpu => 0,
            Setting::Busy => self.cpus.len(),
            Setting::NoIdling => 2,
        };
        if setting == Setting::OneCpu {
            pin(&self.cpus[self.cpus.len() - 1..])?;
        }
        let compete = |cpu| {
            if setting == Setting::NoIdling {
                pin(&[cpu])?;
                let parameters = libc::sched_param { sched_priority: 0 };
                // SAFETY: the pointer is to a live value.
                nix::Error::result(unsafe {
                    libc::sched_setscheduler(0, libc::SCHED_IDLE, &parameters)
                })?;
            }
            while !done.load(Relaxed) {
                if setting == Setting::NoIdling {
                    thread::yield_now();
                }
            }
            io::Result::Ok(())
        };
        thread::scope(|scope| {
            let cpus = self.cpus.iter().take(loops);
            let loops: Vec<_> = cpus.map(|&cpu| scope.spawn(move || compete(cpu))).collect();
            let result = {
                let _stop = SetOnDrop(done);
                work()
            };
            for thread in loops {
                thread.join().expect("a loop does not panic")?;
            }
            pin(&self.cpus).map(|()| result)
        })
    }
}

/// Stops the loops after a panic too.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn pin(cpus: &[usize]) -> io::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    Ok(sched_setaffinity(THIS_THREAD, &set)?)
}

/// Also gives the share of all CPUs' time that a hypervisor withheld meanwhile.
pub fn with_stolen_share<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let (start, before) = (Instant::now(), stolen_seconds().unwrap_or(0.0));
    let result = work();
    let stolen = stolen_seconds().unwrap_or(before) - before;
    (result, stolen / start.elapsed().as_secs_f64())
}

/// For the average CPU, since boot.
fn stolen_seconds() -> Option<f64> {
    let stat = fs::read_to_string("/proc/stat").ok()?;
    let ticks: f64 = stat.split_whitespace().nth(8)?.parse().ok()?;
    let online = sysconf(SysconfVar::_NPROCESSORS_ONLN).ok()??;
    Some(ticks / (sysconf(SysconfVar::CLK_TCK).ok()?? * online) as f64)
}
