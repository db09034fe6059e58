//! Seeded property tests of the decoders.

use super::*;

const ROUNDS: u64 = 3000;
const TREE: u32 = 15;

fn random(seed: &mut u64) -> u64 {
    *seed = seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let mixed = (*seed ^ *seed >> 31).wrapping_mul(0xd6e8_feb8_6659_fd93);
    mixed ^ mixed >> 32
}

fn pick<T: Copy>(seed: &mut u64, choices: &[T]) -> T {
    choices[random(seed) as usize % choices.len()]
}

fn put(bytes: &mut [u8], (index, cell): (u32, Cell)) {
    let place = &mut bytes[index as usize * CELL_BYTES..][..CELL_BYTES];
    place.copy_from_slice(cell.map(u64::to_le_bytes).as_flattened());
}

/// A table in which one owner has a full tree and another waits, and its cells in use.
fn sample() -> (Vec<u8>, Vec<(u32, Cell)>) {
    let state = State {
        nodes: TREE,
        capacity: CELLS_PER_PAGE,
        owners: 2,
        waiters: 1,
        ..State::default()
    };
    let holdings = Holdings {
        latest: None,
        roots: [0, NODES + TREE / 2],
    };
    let (span, ticket) = (Span::new(0, 9), 1);
    let mut records = vec![
        (STATE, state.encode()),
        (OWNERS, Owner::default().encode()),
        (OWNERS + 1, holdings.encode()),
        (OWNERS + 2, Owner::default().encode()),
        (OWNERS + 3, Holdings::default().encode()),
        (WAITERS, Request { span, ticket }.encode()),
        (WAITERS + 1, Waiter::default().encode()),
    ];
    records.extend((0..TREE).map(|number| {
        let (index, reach) = (NODES + number, (1 << number.trailing_ones()) / 2);
        let span = Span::new(4 * u64::from(number), 4 * u64::from(number) + 1);
        let children = if reach == 0 {
            [0, 0]
        } else {
            [index - reach, index + reach]
        };
        (index, Node { span, children }.encode())
    }));
    let cells: Vec<_> = (records
        .into_iter()
        .map(|(index, words)| (index, seal(index, words))))
    .chain([(0, [MAGIC, VERSION, 0, 0])])
    .chain([(JOURNAL_LENGTH, [journal_word(0), 0, 0, 0])])
    .collect();
    let mut bytes = vec![0; (NODES + CELLS_PER_PAGE) as usize * CELL_BYTES];
    cells.iter().for_each(|&cell| put(&mut bytes, cell));
    (bytes, cells)
}

/// Every range that is held or wanted. None may be impossible, nor a node visited without end.
fn read_all(bytes: &[u8]) -> Result<Vec<Span>, Problem> {
    let snapshot = Snapshot::new(bytes)?;
    assert!(snapshot.path().len() <= PAGE - header::PATH);
    let mut spans = Vec::new();
    let mut note = |span: Span| {
        assert!(
            span.first <= span.last && span.last <= Span::FOREVER,
            "{span:?}"
        );
        assert!(spans.len() < 2 * CELLS_PER_PAGE as usize);
        spans.push(span);
    };
    snapshot.for_each_held(|held| note(held.span))?;
    snapshot.for_each_waiting(|waiting| note(waiting.request.span))?;
    Ok(spans)
}

#[test]
fn any_words_decode_to_a_record_that_encodes_as_itself() {
    fn check<R: Record + PartialEq + core::fmt::Debug>(words: [u64; 3]) {
        let record = R::decode(words);
        assert_eq!(R::decode(record.encode()), record);
    }
    for mut seed in 0..ROUNDS {
        let words = [(); 3].map(|()| random(&mut seed));
        check::<State>(words);
        check::<Owner>(words);
        check::<Holdings>(words);
        check::<Node>(words);
        check::<Request>(words);
        check::<Waiter>(words);
    }
}

#[test]
fn a_broken_seal_or_a_short_copy_changes_no_answer() {
    let (mut bytes, cells) = sample();
    let right = read_all(&bytes);
    assert_eq!(right.as_ref().map(Vec::len), Ok(TREE as usize + 1));
    for mut seed in 0..ROUNDS {
        let intact @ (index, mut cell) = pick(&mut seed, &cells);
        let length = index as usize * CELL_BYTES + random(&mut seed) as usize % CELL_BYTES;
        assert!(read_all(&bytes[..length]).is_err());
        let word = pick(&mut seed, &[0, 1, 2, 3]);
        cell[word] ^= 1 << (random(&mut seed) % 64);
        put(&mut bytes, (index, cell));
        let is_unused = index == 0 && word > 1 || index == JOURNAL_LENGTH && word > 0;
        assert_eq!(
            read_all(&bytes).ok(),
            right.clone().ok().filter(|_| is_unused)
        );
        put(&mut bytes, intact);
    }
}

#[test]
fn nonsense_under_a_valid_seal_is_an_error_at_worst() {
    let (mut bytes, cells) = sample();
    let limits = [
        0,
        1,
        STATE,
        OWNERS,
        MAX_OWNERS,
        MAX_RANGES,
        END,
        1 << 31,
        u32::MAX,
    ];
    let mut noticed = 0;
    for mut seed in 0..ROUNDS {
        let seed = &mut seed;
        cells.iter().for_each(|&cell| put(&mut bytes, cell));
        for _ in 0..pick(seed, &[1, 2, 6]) {
            let (index, [a, b, c, _]) = pick(seed, &cells);
            let values = [pick(seed, &limits), NODES + random(seed) as u32 % TREE];
            let (mut words, shift) = ([a, b, c], pick(seed, &[0, 32]));
            let word = &mut words[pick(seed, &[0, 1, 2])];
            *word = *word & !(0xffff_ffff << shift) | u64::from(pick(seed, &values)) << shift;
            let place = pick(seed, &[index, index, JOURNAL]);
            put(&mut bytes, (place, seal(index, words)));
            if place == JOURNAL {
                put(&mut bytes, (JOURNAL_LENGTH, [journal_word(1), 0, 0, 0]));
            }
        }
        noticed += u64::from(read_all(&bytes).is_err());
    }
    assert!((ROUNDS / 10..ROUNDS).contains(&noticed));
}

#[test]
fn names_and_tokens_decode_to_themselves_or_nothing() {
    for mut seed in 0..ROUNDS {
        let [device, inode, namespace, id] = [(); 4].map(|()| random(&mut seed));
        let (id, serial) = (id as u32 % Token::IDS, (id >> 32) as u32 % Token::SERIALS);
        let name = Name {
            device,
            inode,
            namespace,
            id,
        };
        let mut text = name.to_string().into_bytes();
        assert_eq!(Name::parse(&text), Some(name));
        let place = random(&mut seed) as usize % text.len();
        text[place] = pick(&mut seed, b"./- x\0\xff");
        assert!(Name::parse(&text).is_none() || text == name.to_string().as_bytes());

        let token = Token { table: id, serial };
        assert_eq!(Token::from_span(token.span()), Some(token));
        let offset = token.span().first ^ 1 << (device % 64);
        let span = Span::new(offset, offset);
        assert!(Token::from_span(span).is_none_or(|other| other.span() == span));
    }
}
