//! Splits the variable into settings, as people type them.
//!
//! A comma always ends a setting. Spaces, quotes, `;` and `:` end a value that is one word, and any
//! other where `KEY=` follows. In a list of folders even that could be part of a name, so there the
//! file system is asked, and an ambiguity is reported.

const KEYS: &[u8] = b"deadlock futex locks recheck shared shm_locks spin watch";

pub struct Setting<'a> {
    pub text: &'a [u8],
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub ambiguity: Option<Ambiguity<'a>>,
}

/// A piece of text, and how it was read.
#[derive(Clone, Copy)]
pub struct Ambiguity<'a> {
    pub text: &'a [u8],
    pub is_folder: bool,
}

fn is_separator(byte: &u8) -> bool {
    matches!(byte, b';' | b':') || is_padding(byte)
}

/// Files of variables for containers and services keep their quotes.
fn is_padding(byte: &u8) -> bool {
    matches!(byte, b'"' | b'\'') || byte.is_ascii_whitespace()
}

fn without_padding(text: &[u8]) -> &[u8] {
    text[count_while(text, is_padding)..].trim_ascii_end()
}

/// Whether a folder that does not exist is more likely a slip than one that is yet to be made.
pub fn looks_odd(folder: &[u8]) -> bool {
    let is_odd = |byte: &u8| is_separator(byte) || matches!(byte, b'=' | b'$' | b'*');
    !matches!(folder, [b'/' | b'.', ..]) || folder.iter().any(is_odd)
}

fn is_key(word: &[u8]) -> bool {
    let mut keys = KEYS.split(|&byte| byte == b' ');
    keys.any(|key| key.eq_ignore_ascii_case(word))
}

fn count_while(text: &[u8], test: impl Fn(&u8) -> bool) -> usize {
    text.iter().take_while(|byte| test(byte)).count()
}

/// The word before the `=`, if `text` starts like a setting.
fn leading_key(text: &[u8]) -> Option<&[u8]> {
    let in_word = |byte: &u8| !is_separator(byte) && !matches!(byte, b'=' | b'/');
    let (word, rest) = text.split_at(count_while(text, in_word));
    (!word.is_empty() && without_padding(rest).starts_with(b"=")).then_some(word)
}

/// Calls `each` for every setting. `exists` says whether there is a folder of some name.
pub fn parse<'a>(
    text: &'a [u8],
    exists: &dyn Fn(&[u8]) -> bool,
    each: &mut dyn FnMut(Setting<'a>),
) {
    for mut rest in text.split(|&byte| byte == b',') {
        loop {
            rest = rest[count_while(rest, is_separator)..].trim_ascii_end();
            if rest.is_empty() {
                break;
            }
            let (length, ambiguity) = first_setting(rest, exists);
            let text;
            (text, rest) = rest.split_at(length);
            let mut halves = text.splitn(2, |&byte| byte == b'=').map(without_padding);
            let (key, value) = (halves.next().unwrap_or(b""), halves.next().unwrap_or(b""));
            let key = leading_key(text).unwrap_or(key);
            each(Setting {
                text,
                key,
                value,
                ambiguity,
            });
        }
    }
}

/// The length of the first setting in `text`, which has no comma and starts with no separator.
fn first_setting<'a>(
    text: &'a [u8],
    exists: &dyn Fn(&[u8]) -> bool,
) -> (usize, Option<Ambiguity<'a>>) {
    let equals = count_while(text, |&byte| byte != b'=');
    let own_key = leading_key(text).unwrap_or(b"");
    let lists_folders = own_key.eq_ignore_ascii_case(b"shm_locks");
    let takes_word = is_key(own_key) && !lists_folders && !own_key.eq_ignore_ascii_case(b"watch");
    let (mut end, mut ambiguity) = (0, None);
    loop {
        end += count_while(&text[end..], |byte| !is_separator(byte));
        let next = end + count_while(&text[end..], is_separator);
        let (is_last, key) = (next == text.len(), leading_key(&text[next..]));
        if lists_folders && end > equals && end < text.len() && (is_last || key.is_some()) {
            // The folder that this would be part of.
            let earlier = text[equals + 1..next].rsplit(|&byte| byte == b':').next();
            let start = next - earlier.map_or(0, <[u8]>::len);
            let stop = next + count_while(&text[next..], |&byte| byte != b':');
            let folder = text[start..stop].trim_ascii_start();
            let (is_there, is_known) = (exists(folder), key.is_some_and(is_key));
            let is_folder = is_there || !is_last && !is_known;
            // A colon is also what stands between folders.
            if !is_last && (is_there == is_known || is_known && start > end) {
                let text = if is_folder { folder } else { &text[next..stop] };
                ambiguity = Some(Ambiguity { text, is_folder });
            }
            if !is_folder {
                return (end, ambiguity);
            }
            if is_last {
                return (next, ambiguity);
            }
        } else if is_last
            || takes_word && end > equals + 1
            || key.is_some_and(|key| end > equals || is_key(key))
        {
            return (end, ambiguity);
        }
        end = next;
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    /// Each setting as `key=value`, with `?` after one that is ambiguous.
    fn read(text: &str, folder: &str) -> String {
        let mut settings = Vec::new();
        let exists = |name: &[u8]| name == folder.as_bytes();
        parse(text.as_bytes(), &exists, &mut |it| {
            let mark = if it.ambiguity.is_some() { "?" } else { "" };
            let [key, value] = [it.key, it.value].map(String::from_utf8_lossy);
            settings.push(format!("{key}={value}{mark}"));
        });
        settings.join("|")
    }

    #[test]
    fn every_separator_means_a_comma() {
        let settings = [
            "spin=off",
            "watch=run:1:2:3",
            "shm_locks=/A b:/c;d",
            "locks=libc",
        ];
        for separator in [",", " ", ";", " ; ", ", ", "\t", "\r\n", ";;", " , "] {
            for equals in ["=", " = ", "= ", " ="] {
                let text = settings.join(separator).replace('=', equals);
                for text in [
                    format!("{separator}{text}{separator}"),
                    format!("'{text}'"),
                    text,
                ] {
                    assert_eq!(read(&text, "/"), settings.join("|"), "{text:?}");
                }
            }
        }
        assert_eq!(
            read("spin=off:watch=run:1:2:3:x=y:", "/"),
            "spin=off|watch=run:1:2:3|x=y"
        );
    }

    #[test]
    fn folders_and_settings_are_told_apart() {
        for (text, folder, expected) in [
            (
                "shm_locks=/d:deadlock=abort",
                "/d",
                "shm_locks=/d?|deadlock=abort",
            ),
            (
                "shm_locks=/d:Spin=off:locks=libc",
                "/d",
                "shm_locks=/d?|Spin=off|locks=libc",
            ),
            (
                "shm_locks=/d:spin=off",
                "spin=off",
                "shm_locks=/d:spin=off?",
            ),
            (
                "shm_locks=/d spin=off",
                "/d spin=off",
                "shm_locks=/d spin=off?",
            ),
            ("shm_locks=/d:./spin=off", "/d", "shm_locks=/d:./spin=off"),
            ("shm_locks=/d/spin=off", "/d", "shm_locks=/d/spin=off"),
            ("shm_locks=/d spn=off", "/d", "shm_locks=/d spn=off?"),
            ("shm_locks=/d year=1", "/d year=1", "shm_locks=/d year=1"),
            ("shm_locks=/d;", "/d", "shm_locks=/d"),
            ("shm_locks=/d;", "/d;", "shm_locks=/d;"),
            ("shm_locks=/d:", "/d", "shm_locks=/d"),
            ("shm_locks= spin=off", "/d", "shm_locks=|spin=off"),
            ("verbose spin=off", "/d", "verbose=|spin=off"),
            ("locks=libc verbose", "/d", "locks=libc|verbose="),
            ("locks = libc;-v spin=off", "/d", "locks=libc|-v=|spin=off"),
            ("\"spin\" = 'off'", "/d", "spin=off"),
            (
                "shm_locks='/a b' 'spin=off'",
                "/d",
                "shm_locks=/a b|spin=off",
            ),
            ("shm_locks=/Al's/b'", "/Al's/b'", "shm_locks=/Al's/b'"),
            ("spin= locks=libc", "/d", "spin=|locks=libc"),
        ] {
            assert_eq!(read(text, folder), expected, "{text:?}");
        }
    }

    #[test]
    fn any_text_is_read_and_only_separators_are_dropped() {
        let pieces = ["shm_locks", "spin", "=", " ", ":", ";", ",", "/", "x"];
        let kept = |text: &[u8]| {
            text.iter()
                .filter(|it| !is_separator(it) && **it != b',')
                .count()
        };
        for number in 0..pieces.len().pow(5) {
            let piece = |place| pieces[number / pieces.len().pow(place) % pieces.len()];
            let text: String = (0..5).map(piece).collect();
            for is_there in [false, true] {
                let mut count = 0;
                parse(text.as_bytes(), &|_| is_there, &mut |it| {
                    count += kept(it.text)
                });
                assert_eq!(count, kept(text.as_bytes()), "{text:?}");
            }
        }
    }
}
