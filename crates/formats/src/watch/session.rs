use core::fmt;

/// How much a watched process records. Every mode records waits and holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u64)] // Padding in the hooks' structures is slow to copy.
pub enum Mode {
    Deadlock = 1,
    Check,
    Profile,
}

impl Mode {
    const fn name(self) -> &'static str {
        match self {
            Self::Deadlock => "run",
            Self::Check => "check",
            Self::Profile => "profile",
        }
    }
}

/// The value of the `watch` setting: how a process reaches the command that started it.
///
/// The process connects to the abstract socket [`Session::socket_name`], checks that `pid` is
/// listening, and sends `token` together with the descriptor of its region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Session {
    pub mode: Mode,
    pub pid: u32,
    /// The inode of the command's PID namespace: namespaces may share their sockets.
    pub namespace: u64,
    /// Keeps out other users, to whom abstract sockets are open.
    pub token: u64,
}

impl Session {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut fields = core::str::from_utf8(text).ok()?.split(':');
        let name = fields.next()?;
        let modes = [Mode::Deadlock, Mode::Check, Mode::Profile];
        let session = Self {
            mode: modes.into_iter().find(|mode| mode.name() == name)?,
            pid: fields.next()?.parse().ok()?,
            namespace: fields.next()?.parse().ok()?,
            token: fields.next()?.parse().ok()?,
        };
        fields.next().is_none().then_some(session)
    }

    pub fn socket_name(pid: u32, namespace: u64) -> [u8; 34] {
        let mut name = *b"syncscope-000000000000000000000000";
        let number = u128::from(namespace) << 32 | u128::from(pid);
        for (place, digit) in name.iter_mut().rev().take(24).enumerate() {
            *digit = b"0123456789abcdef"[(number >> (4 * place)) as usize & 15];
        }
        name
    }
}

impl fmt::Display for Session {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            mode,
            pid,
            namespace,
            token,
        } = self;
        write!(out, "{}:{pid}:{namespace}:{token}", mode.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn setting_round_trips() {
        let session = Session {
            mode: Mode::Check,
            pid: 7,
            namespace: 1 << 33,
            token: u64::MAX,
        };
        assert_eq!(
            Session::parse(session.to_string().as_bytes()),
            Some(session)
        );
        for bad in [
            "",
            "check",
            "check:1:2",
            "check:1:2:3:4",
            "other:1:2:3",
            "run:x:2:3",
        ] {
            assert_eq!(Session::parse(bad.as_bytes()), None, "{bad}");
        }
    }
}
