//! Each worker's pools of unused buffers, in four sizes.
//!
//! A connection holds a buffer only while bytes are in it or a receive is pending. Each pool is a stack, so the last
//! buffer returned is the next one lent, while it is still in the processor's cache.

use std::cell::RefCell;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Size {
    /// Holds a request head with few cookies. An idle connection keeps one buffer, the least that its last head fitted.
    Tiny,
    /// Holds nearly any request head.
    Small,
    /// Holds a head with a small body, or one TLS record.
    Medium,
    /// For bodies in flow.
    Large,
}

impl Size {
    const ALL: [Self; 4] = [Self::Tiny, Self::Small, Self::Medium, Self::Large];

    pub const fn bytes(self) -> usize {
        match self {
            Self::Tiny => 1024,
            Self::Small => 4096,
            Self::Medium => 20 * 1024,
            Self::Large => 128 * 1024,
        }
    }

    /// The size of which a buffer is one, or to which it has grown.
    #[inline]
    pub fn of(buffer: &Vec<u8>) -> Option<Self> {
        Self::ALL.into_iter().find(|size| (size.bytes()..=2 * size.bytes()).contains(&buffer.capacity()))
    }

    const fn most_pooled(self) -> usize {
        match self {
            Self::Tiny | Self::Small | Self::Medium => 1024,
            Self::Large => 128,
        }
    }
}

thread_local! {
    static POOLS: RefCell<[Vec<Vec<u8>>; 4]> = const { RefCell::new([const { Vec::new() }; 4]) };
}

/// An empty buffer.
#[inline]
pub fn take(size: Size) -> Vec<u8> {
    POOLS.with_borrow_mut(|pools| pools[size as usize].pop()).unwrap_or_else(|| Vec::with_capacity(size.bytes()))
}

#[inline]
pub fn give_back(mut buffer: Vec<u8>) {
    let Some(size) = Size::of(&buffer) else { return };
    buffer.clear();
    POOLS.with_borrow_mut(|pools| {
        if pools[size as usize].len() < size.most_pooled() {
            pools[size as usize].push(buffer);
        }
    });
}

/// Makes room in `buffer` for `more` bytes, by exchanging it for a pooled one if there is one that is large enough.
#[inline]
pub fn reserve(buffer: &mut Vec<u8>, more: usize) -> &mut Vec<u8> {
    if buffer.capacity() - buffer.len() < more.max(1) {
        let needed = buffer.len() + more;
        if needed <= 2 * Size::Large.bytes() {
            let mut larger = take(Size::ALL.into_iter().find(|size| needed <= size.bytes()).unwrap_or(Size::Large));
            larger.extend_from_slice(buffer);
            give_back(std::mem::replace(buffer, larger));
        }
    }
    buffer
}
