//! What `check` records. The command does the judging, after the process has ended.

use super::identity::Request;
use super::object::mutex_owner;
use super::watcher::{Watcher, write_name};
use rsync_posix_formats::watch::{Claim, Kind, mix};

impl Watcher {
    /// Keeps the whole set of held locks, since one of them may be what makes an order safe.
    pub fn record_dependency(self, request: &Request) {
        let held = || {
            self.thread
                .holds()
                .map(|hold| &hold.claim)
                .filter(|claim| claim.kind().is_some_and(Kind::nests))
        };
        let hash = |claim: &Claim| mix(claim.identity(), claim.kind.get().into());
        let (count, set) = held().fold((0, 0), |(count, set), claim| {
            (count + 1, hash(claim).wrapping_add(set))
        });
        let wanted = mix(
            Claim::identity_of(request.address, request.serial),
            request.kind as u64,
        );
        let key = mix(mix(0, set), wanted);
        let (region, used) = (self.region, &self.region.header.claims_used);
        if count == 0 || region.dependencies.find(key).is_some() {
            return;
        }
        if used.get() as usize + count > region.claims.len() {
            region.dependencies.dropped.add(1);
            return;
        }
        region.dependencies.find_or_insert(key, |dependency| {
            let first = used.add(count as u32);
            let places = region
                .claims
                .get(first as usize..first as usize + count)
                .unwrap_or_default();
            let copied = places
                .iter()
                .zip(held())
                .map(|(place, claim)| place.copy_from(claim))
                .count();
            dependency.first_held.set(first);
            dependency.held_count.set(copied as u32);
            request.write_to(&dependency.wanted);
            write_name(&dependency.who);
        });
    }

    pub fn check_destruction(self, kind: Kind, address: u64) {
        if !kind.nests() || (kind == Kind::Mutex && mutex_owner(address).is_none()) {
            return;
        }
        let holder = self.region.threads().iter().find_map(|thread| {
            Some((
                thread,
                thread
                    .unreleased()
                    .find(|claim| claim.address.get() == address)?,
            ))
        });
        let Some((holder, held)) =
            holder.filter(|(_, held)| self.region.handed_off.find(held.identity()).is_none())
        else {
            return;
        };
        let stack = self.short_stack();
        self.region.destructions.find_or_insert(
            mix(mix(0, stack.into()), held.stack.get().into()),
            |misuse| {
                misuse.held.copy_from(held);
                misuse.holder.tid.set(holder.who.tid.get());
                misuse.holder.name.set(holder.who.name.bytes());
                misuse.destroyed.copy_from(held);
                misuse.destroyed.stack.set(stack);
                write_name(&misuse.destroyer);
            },
        );
    }
}
