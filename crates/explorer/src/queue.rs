//! The waiters of condition variables, barriers and futexes.
//!
//! A signal does not pick a waiter. It leaves a token that any thread which was waiting by then can
//! take, so choosing who runs next also chooses who wakes.

use rustc_hash::FxHashMap;

#[derive(Default)]
pub struct Queues {
    by_address: FxHashMap<usize, Queue>,
    last_ticket: u64,
}

/// Both lists rise. There are never more tokens than waiters who could take them.
#[derive(Default)]
struct Queue {
    tickets: Vec<u64>,
    /// Each is good for tickets up to its own number.
    tokens: Vec<u64>,
}

impl Queues {
    pub fn join(&mut self, address: usize) -> u64 {
        self.last_ticket += 1;
        self.by_address
            .entry(address)
            .or_default()
            .tickets
            .push(self.last_ticket);
        self.last_ticket
    }

    /// Wakes up to `count` waiters, and gives their number.
    pub fn wake(&mut self, address: usize, count: usize) -> usize {
        let Some(queue) = self.by_address.get_mut(&address) else {
            return 0;
        };
        let count = count.min(queue.tickets.len() - queue.tokens.len());
        queue
            .tokens
            .extend(std::iter::repeat_n(self.last_ticket, count));
        count
    }

    pub fn is_due(&self, address: usize, ticket: u64) -> bool {
        self.by_address
            .get(&address)
            .and_then(|queue| queue.tokens.last())
            .is_some_and(|&token| token >= ticket)
    }

    /// True if the thread was woken. It takes the oldest token that it can, which fewest others could.
    pub fn leave(&mut self, address: usize, ticket: u64) -> bool {
        let Some(queue) = self.by_address.get_mut(&address) else {
            return false;
        };
        queue.tickets.retain(|&other| other != ticket);
        let token = queue.tokens.iter().position(|&token| token >= ticket);
        token.map(|index| queue.tokens.remove(index)).is_some()
    }
}
