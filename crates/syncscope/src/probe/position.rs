//! Puts a sample into words.

use std::fs;
use std::rc::Rc;
use std::time::Duration;

use nix::errno::Errno;
use rsync_posix_detector::Pid;
use rsync_posix_detector::naming::{Namer, file_name, is_plumbing};
use rsync_posix_detector::process::Process;
use rsync_posix_detector::procfs::{self, Status};
use rsync_posix_detector::report::{Frame, Position, State};

use super::Prober;
use super::calls::Purpose;
use super::futex::{self, Futex};
use super::handlers;
use super::sample::Sample;
use super::state::Refusal;
use super::unwind::RawFrame;
use crate::symbols::readable;

/// Libraries in which a program waits, and from which it is also called.
const TOOLKITS: &[&str] = &["libglib-2.0.so", "libgomp.so", "libgcc_s.so", "[vdso]"];
/// An older stack of a thread that has run since is shown with its age.
const RECENT: Duration = Duration::from_millis(500);

impl Prober {
    /// The sample by which the thread is shown.
    pub(super) fn shown(&self, process: &Process, tid: Pid) -> Option<Rc<Sample>> {
        let sequence = process.waits.get(&tid).map(|wait| wait.sequence);
        let sample = match self.sample(tid) {
            Some(sample) if sample.sequence == sequence => sample,
            _ => self.refresh(process, tid)?,
        };
        if sample.sequence != sequence {
            // The library's record is all that is left of this wait.
            return Some(Rc::new(Sample::new(
                process,
                tid,
                sample.pulse.clone(),
                None,
                None,
            )));
        }
        let earlier = self.threads.borrow().get(&tid)?.last_located.clone();
        let is_useful =
            |it: &Rc<Sample>| it.pulse.state == State::Running || it.taken.elapsed() < RECENT;
        let is_unknown = sample.context.is_none() && sequence.is_none();
        Some(
            earlier
                .filter(|it| is_unknown && is_useful(it))
                .unwrap_or(sample),
        )
    }

    pub(super) fn locate(&self, process: &Process, tid: Pid) -> Option<Position> {
        let sample = self.shown(process, tid)?;
        let raw = &self.stack(process, tid, &sample).frames;
        let namer = Namer::live(&*self.files, process);
        let depth = match self.futex(process, tid, &sample) {
            Some(Futex::Object { depth, .. }) if sample.sequence.is_none() => depth,
            _ => 0,
        };
        // Up to the program's first frame, everything is the inside of one call that it made.
        let (mut through, mut inside) = (None, 0);
        'frames: for frame in raw {
            for inlined in namer.frames_at(frame.address) {
                let module = inlined.module.as_deref().map(file_name).unwrap_or_default();
                let is_toolkit = TOOLKITS.iter().any(|it| module.starts_with(it));
                let is_ours = module.starts_with("librsync");
                if inside >= depth && !is_plumbing(&inlined) && !is_toolkit && !is_ours {
                    break 'frames;
                }
                through = (entry_name(frame, inlined.function).or(through)).filter(|_| !is_ours);
            }
            inside += 1;
        }
        let has_own_frames = inside < raw.len();
        let shown = &raw[if has_own_frames { inside } else { 0 }..];
        let mut stack = namer.stack(shown.iter().map(|frame| frame.address.wrapping_add(1)));
        for frame in stack.iter_mut().filter(|it| it.function.is_none()) {
            frame.function = exported_name(shown, frame);
        }
        // A handler that ends in a tail call leaves no frame of its own to be shown.
        handlers::mark_interruptions(raw, &mut stack, &namer, &sample.pulse, &|address| {
            sample.word(process, address)
        });
        Some(Position {
            state: sample.pulse.state,
            call: sample.call.map(|call| call.name()),
            activity: self.activity(tid, &sample),
            through: through.filter(|it| has_own_frames && it != "syscall"),
            stack,
        })
    }

    fn activity(&self, tid: Pid, sample: &Sample) -> String {
        let descriptor = |number| match fs::read_link(format!("/proc/{tid}/fd/{number}")) {
            Ok(target) => format!("descriptor {number} ({})", target.display()),
            Err(_) => format!("descriptor {number}"),
        };
        let doing = sample.call.map(|call| match call.purpose() {
            Some(Purpose::Futex) => match sample.futex.get() {
                Some(Some(Futex::Join(other))) => {
                    format!("waits for thread {other} to end, until a deadline")
                }
                _ if call.number == libc::SYS_futex => {
                    format!("waits for futex at {:#x}", call.arguments[0])
                }
                _ => "waits for one of several futexes".into(),
            },
            Some(Purpose::Child) => "waits for a child process".into(),
            Some(Purpose::Read) => format!("waits to read from {}", descriptor(call.descriptor())),
            Some(Purpose::Write) => format!("waits to write to {}", descriptor(call.descriptor())),
            Some(Purpose::Descriptor(text)) => format!("{text} {}", descriptor(call.descriptor())),
            Some(Purpose::Other(text)) => text.into(),
            None => format!("is in system call {}", call.number),
        });
        match (sample.pulse.state, doing) {
            (State::Running, _) => self.running(tid, sample),
            (State::Sleeping, doing) => doing.unwrap_or_else(|| "is asleep in the kernel".into()),
            (State::Stopped, None) => "is stopped".into(),
            (State::Stopped, Some(doing)) => format!("is stopped, and otherwise {doing}"),
            (State::Uninterruptible, doing) => {
                let place = procfs::read(tid, "wchan").filter(|it| it.len() > 1);
                let place = place.map(|it| format!(" in {it}")).unwrap_or_default();
                let doing = doing.unwrap_or_else(|| "waits".into());
                format!("{doing} (uninterruptibly{place})")
            }
        }
    }

    fn running(&self, tid: Pid, sample: &Sample) -> String {
        let tracer = || Status::of(tid)?.number("TracerPid").filter(|&it| it != 0);
        let refusal = self.threads.borrow().get(&tid).and_then(|it| it.refusal);
        let age = sample.taken.elapsed();
        let remark = match refusal {
            _ if sample.context.is_some() && self.is_memory && age > RECENT => {
                format!(" (its stack is {:.1} s old)", age.as_secs_f32())
            }
            _ if sample.context.is_some() => String::new(),
            None if self.is_memory => {
                " (for its stack, use --timeout or `syncscope inspect`)".into()
            }
            None | Some(Refusal::Ptrace(Errno::ESRCH)) => {
                " (it was not caught still, so it has no stack)".into()
            }
            Some(Refusal::InKernel) => {
                " in the kernel (no stack: stopping it could cut a read or write short)".into()
            }
            Some(Refusal::Ptrace(error)) => match tracer() {
                Some(tracer) => format!(" (no stack: process {tracer} is tracing it)"),
                None => format!(
                    " (no stack: ptrace gives {error:?}, as under a container's seccomp filter)"
                ),
            },
        };
        format!("is running{remark}")
    }
}

fn entry_name(frame: &RawFrame, from_debug_information: Option<String>) -> Option<String> {
    let listed = || futex::entry_point(frame).map(|it| it.0.to_string());
    (from_debug_information.or_else(listed)).or_else(|| frame.symbol().map(readable))
}

/// The runtime's frames are not looked up in debug information.
fn exported_name(raw: &[RawFrame], frame: &Frame) -> Option<String> {
    let is_same = |it: &&RawFrame| {
        (it.code.as_ref()).is_some_and(|code| it.address.wrapping_sub(code.1) == frame.offset)
    };
    entry_name(raw.iter().find(is_same)?, None)
}
