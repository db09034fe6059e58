//! The state of a task, which is the kernel's word for a thread or a process.
//!
//! Nothing here allocates, so the library may ask in a signal handler. Callers read `/proc` themselves.

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;

/// From `/proc/ID/stat`.
#[derive(Debug, PartialEq, Eq)]
pub struct Stat {
    pub id: u32,
    state: u8,
    pub parent: u32,
    flags: u64,
    threads: u64,
    pub start_time: u64,
    /// False once it is ending.
    pub has_memory: bool,
}

impl Stat {
    pub fn parse(line: &[u8]) -> Option<Self> {
        // The second field is a name in brackets, which may itself hold brackets and spaces.
        let name_end = line.iter().rposition(|&byte| byte == b')')?;
        let later = line.get(name_end + 2..)?;
        let field = |number: usize| later.split(|&byte| byte == b' ').nth(number - 3);
        let number = |field: Option<&[u8]>| str::from_utf8(field?).ok()?.parse::<u64>().ok();
        Some(Self {
            id: number(line.split(|&byte| byte == b' ').next())? as u32,
            state: *field(3)?.first()?,
            parent: number(field(4))? as u32,
            flags: number(field(9))?,
            threads: number(field(20))?,
            start_time: number(field(22))?,
            has_memory: number(field(23))? != 0,
        })
    }

    pub fn is_zombie(&self) -> bool {
        matches!(self.state, b'Z' | b'X')
    }

    pub fn is_stopped(&self) -> bool {
        matches!(self.state, b'T' | b't')
    }

    pub fn is_asleep(&self) -> bool {
        self.state == b'S'
    }

    /// It is on its way to being a zombie.
    pub fn is_exiting(&self) -> bool {
        const PF_EXITING: u64 = 4;
        self.flags & PF_EXITING != 0 && !self.is_zombie()
    }

    /// It is ending, or a signal has begun to end it.
    pub fn is_signalled(&self) -> bool {
        const PF_SIGNALED: u64 = 0x400;
        self.flags & PF_SIGNALED != 0 || self.is_exiting()
    }

    /// It was forked and has not called `exec` since.
    pub fn is_fork(&self) -> bool {
        const PF_FORKNOEXEC: u64 = 0x40;
        self.flags & PF_FORKNOEXEC != 0
    }
}

/// What an id stands for. A process has the id of its first thread, and can outlive it.
#[derive(Clone, Copy)]
pub enum Task {
    Thread(u32),
    Process(u32),
}

impl Task {
    /// Errs only towards "no". Without a `stat`, which `/proc` may hide, a zombie passes for alive.
    /// Leaves `errno` alone.
    pub fn has_ended(self, stat: Option<&Stat>) -> bool {
        match (self, stat) {
            (Self::Thread(_), Some(stat)) => stat.is_zombie(),
            (Self::Process(_), Some(stat)) => stat.is_zombie() && stat.threads <= 1,
            (Self::Thread(id) | Self::Process(id), None) => {
                let errno = Errno::last_raw();
                let answer = kill(Pid::from_raw(id as i32), None);
                Errno::set_raw(errno);
                answer == Err(Errno::ESRCH)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stat(state: char, threads: u32) -> Stat {
        let rest = format!("{state} 1 7 7 0 -1 4 0 0 0 0 0 0 0 0 20 0 {threads} 0 4242 9 9\n");
        Stat::parse(&[b"7 (a) Z 1 \xff) ", rest.as_bytes()].concat()).unwrap()
    }

    #[test]
    fn a_name_cannot_forge_the_fields_after_it() {
        let expected = Stat {
            id: 7,
            state: b'S',
            parent: 1,
            flags: 4,
            threads: 3,
            start_time: 4242,
            has_memory: true,
        };
        assert_eq!(stat('S', 3), expected);
    }

    #[test]
    fn a_process_outlives_its_first_thread() {
        assert!(Task::Thread(7).has_ended(Some(&stat('Z', 2))));
        assert!(!Task::Process(7).has_ended(Some(&stat('Z', 2))));
        assert!(Task::Process(7).has_ended(Some(&stat('Z', 1))));
    }

    #[test]
    fn without_proc_the_kernel_is_asked_and_errno_is_kept() {
        Errno::EDOM.set();
        assert!(!Task::Process(std::process::id()).has_ended(None));
        assert!(Task::Process(i32::MAX as u32).has_ended(None));
        assert_eq!(Errno::last(), Errno::EDOM);
    }
}
