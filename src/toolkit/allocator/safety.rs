//! The banker's algorithm.
//!
//! A state is safe if the clients can finish in some order: each takes up to its maximum from what
//! is free by then, and gives everything back. Joining, releasing and leaving keep a state safe,
//! and a request is granted only if it does.

use super::state::{Client, Locked};
use rsync_posix_formats::toolkit::allocator::{MAX_CLIENTS, MAX_KINDS};

type Units = [u32; MAX_KINDS];

/// Sums over the clients, for each kind. They are not stored, so they cannot disagree with them.
pub struct Balance {
    pub available: Units,
    /// The maxima of the clients that hold anything.
    pub promised: [u64; MAX_KINDS],
    /// Only damage has more held than there is.
    pub is_overdrawn: bool,
}

impl Locked<'_> {
    pub(super) fn balance(&self) -> Balance {
        let mut balance = Balance {
            available: [0; MAX_KINDS],
            promised: [0; MAX_KINDS],
            is_overdrawn: false,
        };
        for (kind, free) in balance.available.iter_mut().enumerate().take(self.kinds()) {
            *free = self.total(kind);
        }
        for holder in self.clients().filter(Client::is_holder) {
            let sums = balance.available.iter_mut().zip(&mut balance.promised);
            for ((free, promised), account) in sums.zip(holder.accounts) {
                balance.is_overdrawn |= account.held.get() > *free;
                *free = free.saturating_sub(account.held.get());
                *promised += u64::from(account.maximum());
            }
        }
        balance
    }

    /// Whether the state would be safe with what `client` wants. It is enough that `client` could
    /// finish: no less is then free than in the present state, where all can.
    pub(super) fn is_safe_to_grant(&self, balance: &Balance, client: Client) -> bool {
        let mut free = balance.available;
        for (free, account) in free.iter_mut().zip(client.accounts) {
            match free.checked_sub(account.wanted()) {
                Some(left) => *free = left,
                None => return false,
            }
        }
        self.finish_holders_until(free, &|free| {
            let mut accounts = client.accounts.iter().zip(free);
            accounts.all(|(account, &free)| account.need().saturating_sub(account.wanted()) <= free)
        })
    }

    /// False only after damage.
    pub(super) fn is_safe(&self, balance: &Balance) -> bool {
        self.finish_holders_until(balance.available, &|free| {
            let mut kinds = free.iter().enumerate();
            kinds.all(|(kind, &free)| free == self.total(kind))
        })
    }

    /// Lets holders finish, in thought, until `is_enough` accepts what is free. Any that can will
    /// do, since finishing only adds to it.
    fn finish_holders_until(&self, mut free: Units, is_enough: &dyn Fn(&Units) -> bool) -> bool {
        let mut finished = [false; MAX_CLIENTS];
        let mut has_progressed = true;
        while has_progressed {
            has_progressed = false;
            for (entry, has_finished) in self.entries().zip(&mut finished) {
                let can_finish = || {
                    let mut accounts = entry.accounts.iter().zip(&free);
                    accounts.all(|(account, &free)| account.need() <= free)
                };
                if *has_finished || !entry.has_joined() || !entry.is_holder() || !can_finish() {
                    continue;
                }
                if is_enough(&free) {
                    return true;
                }
                for (free, account) in free.iter_mut().zip(entry.accounts) {
                    *free = free.saturating_add(account.held.get());
                }
                (*has_finished, has_progressed) = (true, true);
            }
        }
        is_enough(&free)
    }
}
