//! The explorer: the preload with which `syncscope explore` and `replay` choose a program's schedule.
//!
//! The program's threads are real, but only the one that has the turn runs. The turn can change
//! hands in the calls of [`calls`], and before the instructions that [`sites`] has replaced by a
//! trap. Locks stay glibc's: we only try them, and do the waiting ourselves.
//!
//! | Modules | Job |
//! |---|---|
//! | `server`, `region` | Start-up, and a fork for each run |
//! | `calls`, `traps`, `pass`, `actions` | The ways in |
//! | `turn`, `world`, `thread`, `options`, `choice`, `idle`, `queue` | The scheduler |
//! | `strategy`, `guide`, `follow` | Choosing a new schedule, and following a given one |
//! | `races`, `spin`, `trace`, `ledgers` | What is learned from a run |
//! | `modules`, `sites`, `processor` | The program's code |

mod actions;
mod arena;
mod calls;
mod choice;
mod follow;
mod guide;
mod idle;
mod ledgers;
mod modules;
mod options;
mod pass;
mod processor;
mod queue;
mod races;
mod region;
mod server;
mod sites;
mod slot;
mod spin;
mod strategy;
mod sys;
mod thread;
mod trace;
mod traps;
mod turn;
mod world;
