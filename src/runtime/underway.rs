//! Lets one task do a piece of work that many want, so that a thousand requests for one slow file take one thread.

use std::cell::RefCell;
use std::future::poll_fn;
use std::hash::Hash;
use std::rc::Rc;
use std::task::{Poll, Waker};

use foldhash::HashMap;

/// `None` once the work has ended.
type Waiting = Rc<RefCell<Option<Vec<Waker>>>>;

/// The work that one worker has under way, by key.
pub struct Underway<K>(Rc<RefCell<HashMap<K, Waiting>>>);

impl<K> Default for Underway<K> {
    fn default() -> Self {
        Self(Rc::default())
    }
}

impl<K: Clone + Eq + Hash> Underway<K> {
    /// `None` if another task is doing that work.
    pub fn claim(&self, key: &K) -> Option<Claim<K>> {
        let mut table = self.0.borrow_mut();
        if table.contains_key(key) {
            return None;
        }
        table.insert(key.clone(), Rc::new(RefCell::new(Some(Vec::new()))));
        Some(Claim { owner: Self(Rc::clone(&self.0)), key: key.clone() })
    }

    /// Waits for the end of the work that is now under way with this key, if there is any.
    pub async fn ended(&self, key: &K) {
        let Some(waiting) = self.0.borrow().get(key).cloned() else { return };
        let mut is_listed = false;
        poll_fn(|context| {
            let Some(wakers) = &mut *waiting.borrow_mut() else { return Poll::Ready(()) };
            if !std::mem::replace(&mut is_listed, true) {
                wakers.push(context.waker().clone());
            }
            Poll::Pending
        })
        .await;
    }
}

/// Dropping it ends the work, whether or not that went well.
pub struct Claim<K: Eq + Hash> {
    owner: Underway<K>,
    key: K,
}

impl<K: Eq + Hash> Drop for Claim<K> {
    fn drop(&mut self) {
        let waiting = self.owner.0.borrow_mut().remove(&self.key);
        waiting.and_then(|waiting| waiting.take()).into_iter().flatten().for_each(Waker::wake);
    }
}
