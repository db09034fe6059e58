//! A thread passes an armed site.

use rsync_posix_explorer_protocol::{Action, Event, Stop, Until};

use crate::processor::{Access, Context};
use crate::sites::{self, Callee};
use crate::sys;
use crate::thread::{Point, PointKind};
use crate::turn::Turn;

/// A thread gives way whenever it has passed one racy read so many times.
const POLLS: u64 = 256;
/// After so many pauses at one place, a thread may be polling through sites that are not armed.
const SUSPICIOUS_PAUSES: [u64; 2] = [128, 1024];

impl Turn {
    pub fn pass_site(&mut self, index: usize, context: &Context) {
        if self.skip_early_pass(index) {
            return;
        }
        if sites::all()[index].is_opaque() {
            return self.pass_opaque(index);
        }
        let count = self.count_pass(index);
        let is_repeat = match sites::all()[index].callee {
            Some((Callee::Pauses, _)) => self.pass_pause(count, context),
            Some((callee, name)) => {
                self.pass_call(index, count, callee, name, context);
                false
            }
            None => self.pass_access(index, count, context),
        };
        if !is_repeat || sites::is_debugged() || self.is_spin_charged() {
            self.charge_pass(index);
        }
    }

    fn pass_opaque(&mut self, index: usize) {
        self.thread().spin.note_write();
        // It must stay armed until the spin has been judged.
        if !self.thread().spin.is_repeating() || self.is_looping(self.me) {
            self.charge_pass(index);
        }
    }

    /// True if the thread is going round in a circle.
    fn pass_pause(&mut self, count: Option<u64>, context: &Context) -> bool {
        if count.is_some_and(|count| SUSPICIOUS_PAUSES.contains(&count)) {
            self.arm_everything();
        }
        self.begin_round(context);
        self.thread().spin.is_repeating()
    }

    fn pass_call(
        &mut self,
        index: usize,
        count: Option<u64>,
        callee: Callee,
        name: &str,
        context: &Context,
    ) {
        self.note_input();
        match callee {
            Callee::Prints => self.mark_racy(index),
            _ => self.note_access(index, context.argument(0), 8, callee != Callee::Reads),
        }
        if callee == Callee::Copies {
            self.note_access(index, context.argument(1), 8, false);
        }
        let is_racy = self.is_racy(index);
        if let Some(count) = count {
            let stop = sites::all()[index].stop(Until::Instruction, count);
            let kind = if is_racy {
                PointKind::Choice
            } else {
                PointKind::Quiet
            };
            self.reach(
                Point {
                    stop,
                    place: index as u64,
                    object: 0,
                    kind,
                },
                name,
            );
        }
        if is_racy {
            self.trace(|| Event::new(Action::Call, name, 0));
        }
    }

    /// True if the thread is going round in a circle.
    fn pass_access(&mut self, index: usize, count: Option<u64>, context: &Context) -> bool {
        let site = &sites::all()[index];
        let (access, size) = (site.instruction.access, site.instruction.size);
        let address = context.operand(&site.instruction);
        let (mut kind, is_repeat) = self.classify(index, address, context);
        // It may be waiting while it counts, and the site will not stay armed for ever.
        if kind == PointKind::Choice
            && access == Access::Read
            && count.is_some_and(|count| count % POLLS == 0)
        {
            kind = PointKind::Yield;
        }
        // One function may serve many variables, as those of atomics do in unoptimised code.
        let variable = if sites::is_in_own_module(address) {
            address
        } else {
            0
        };
        let place = sys::digest((index, variable));
        let point = |stop| Point {
            stop,
            place,
            object: address,
            kind,
        };
        let (mut action, next) = match access {
            Access::Read => (Action::Read, "read"),
            Access::Write => (Action::Write, "write"),
            _ => (Action::Update, "update"),
        };
        let stall = (kind == PointKind::Spin).then(|| Stop::at(Until::Stall, self.thread().calls));
        if let Some(stop) = count
            .map(|count| site.stop(Until::Instruction, count))
            .or(stall)
        {
            self.reach(point(stop), next);
        }
        if let Some(count) = count.filter(|_| access == Access::Update && size <= 8) {
            let between = Point {
                place: !place,
                ..point(site.stop(Until::Store, count))
            };
            if let Some(choice) = self.decide(&between) {
                // The instruction has loaded this value, and so works on it whatever others store.
                let loaded = sys::peek_number(address, size.into());
                self.trace_access(Action::Read, address, size);
                self.preempt(&between, choice, "write");
                loaded
                    .into_iter()
                    .for_each(|loaded| sys::poke_number(address, size.into(), loaded));
                action = Action::Write;
            }
        }
        // Most of what a program does concerns no other thread, and would crowd the story out.
        if self.is_racy(index) || !self.thread().stack.contains(&address) {
            self.trace_access(action, address, size);
        }
        self.thread().has_just_written |= kind != PointKind::Quiet && access != Access::Read;
        is_repeat
    }

    fn classify(&mut self, index: usize, address: usize, context: &Context) -> (PointKind, bool) {
        let instruction = &sites::all()[index].instruction;
        let (access, size) = (instruction.access, instruction.size);
        let state = self.state_at_site(address, context);
        let is_repeat = self.is_repeat(state, || {
            sys::peek_number(address, size.min(8).into()).unwrap_or(0)
        });
        let is_local = self.thread().stack.contains(&address);
        let is_spin = is_repeat && matches!(access, Access::Read | Access::Atomic);
        if !is_repeat {
            self.note_access(index, address, size, access != Access::Read);
        } else if !is_spin && !is_local {
            self.thread().spin.note_write();
        } else if is_spin && (!is_local || self.is_racy(index)) {
            self.mark_racy(index);
            self.trace_spin(address);
        }
        let kind = match self.is_racy(index) {
            is_racy if is_spin && (is_racy || self.is_looping(self.me)) => PointKind::Spin,
            true => PointKind::Choice,
            false => PointKind::Quiet,
        };
        (kind, is_repeat)
    }
}
