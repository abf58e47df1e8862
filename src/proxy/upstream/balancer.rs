//! One worker's choice among a pool's members.
//!
//! Each worker balances and ejects by what it has seen itself, so a request writes nothing that is shared. Members are
//! ranked by whether this request has tried them, whether they look down, and their load. Among the best, smooth
//! weighted round robin decides.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering;

use super::{Balance, Destination, Member, Peer, Peers, Pool};
use crate::runtime::Moment;

/// The most members that one request is offered to.
const MAX_TRIES: usize = 3;

/// The members that have failed one request.
#[derive(Default)]
pub struct Tried([Option<u32>; MAX_TRIES]);

struct Standing {
    peer: Rc<Peer>,
    in_flight: Cell<u32>,
    failures: Cell<u32>,
    ejected_until: Cell<Moment>,
    /// For smooth weighted round robin: it grows by the weight each turn, and the largest goes next.
    credit: Cell<i64>,
}

pub struct Balancer(Vec<Standing>);

impl Balancer {
    pub fn new(pool: &Pool, peers: &Peers) -> Self {
        let standing = |member: &Member| Standing {
            peer: peers.of(&member.endpoint),
            in_flight: Cell::new(0),
            failures: Cell::new(0),
            ejected_until: Cell::default(),
            credit: Cell::new(0),
        };
        Self(pool.members.iter().map(standing).collect())
    }

    pub fn ejected(&self) -> impl Iterator<Item = bool> {
        self.0.iter().map(|standing| Moment::now() < standing.ejected_until.get())
    }

    /// The pool must have a member that has not been tried.
    #[inline]
    pub(in crate::proxy) fn pick<'a>(&'a self, pool: &'a Pool, tried: &Tried) -> Destination<'a> {
        let number = if self.0.len() == 1 { 0 } else { self.choose(pool, tried) };
        self.lease_at(pool, number)
    }

    /// The member that is this peer, if there is one, whoever's turn it is.
    pub(in crate::proxy) fn lease<'a>(&'a self, pool: &'a Pool, peer: &Rc<Peer>) -> Option<Destination<'a>> {
        let number = self.0.iter().position(|standing| Rc::ptr_eq(&standing.peer, peer))?;
        Some(self.lease_at(pool, number))
    }

    #[inline]
    fn lease_at<'a>(&'a self, pool: &'a Pool, number: usize) -> Destination<'a> {
        let standing = &self.0[number];
        standing.in_flight.set(standing.in_flight.get() + 1);
        Destination::Member(Lease { pool, standing, number })
    }

    fn choose(&self, pool: &Pool, tried: &Tried) -> usize {
        let now = Moment::now();
        // Lower is better. If every member looks down, trying one beats refusing unasked.
        let rank = |number: usize| {
            let member = &pool.members[number];
            let standing = &self.0[number];
            let is_down = !member.is_healthy.load(Ordering::Relaxed) || now < standing.ejected_until.get();
            let load =
                if pool.balance == Balance::LeastConnections { u64::from(standing.in_flight.get()) << 20 } else { 0 };
            (tried.0.contains(&Some(number as u32)), is_down, load / u64::from(member.weight))
        };
        let best = (0..self.0.len()).map(rank).min();
        let mut chosen = None::<usize>;
        let mut total = 0;
        for number in (0..self.0.len()).filter(|&number| Some(rank(number)) == best) {
            let credit = &self.0[number].credit;
            let weight = i64::from(pool.members[number].weight);
            credit.set(credit.get() + weight);
            total += weight;
            chosen = chosen.filter(|&chosen| self.0[chosen].credit.get() >= credit.get()).or(Some(number));
        }
        // A health check may have changed its verdict between the two passes.
        let chosen = chosen.unwrap_or(0);
        self.0[chosen].credit.update(|credit| credit - total);
        chosen
    }
}

/// One request's use of a member.
pub struct Lease<'a> {
    pool: &'a Pool,
    standing: &'a Standing,
    number: usize,
}

impl<'a> Lease<'a> {
    pub fn member(&self) -> &'a Member {
        &self.pool.members[self.number]
    }

    pub fn peer(&self) -> &Rc<Peer> {
        &self.standing.peer
    }

    pub fn succeeded(&self) {
        self.standing.failures.set(0);
        self.standing.ejected_until.set(Moment::default());
    }

    /// Returns whether the request may be offered to another member.
    pub fn failed(&self, tried: &mut Tried) -> bool {
        self.standing.failures.update(|failures| failures.saturating_add(1));
        if self.standing.failures.get() >= self.pool.max_failures {
            self.standing.ejected_until.set(Moment::now() + self.pool.eject_for);
        }
        let count = tried.0.iter().flatten().count();
        tried.0[count] = Some(self.number as u32);
        count + 1 < MAX_TRIES.min(self.pool.members.len())
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.standing.in_flight.update(|count| count - 1);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::proxy::upstream::Endpoint;

    fn pool(balance: Balance, weights: &[u32]) -> (Pool, Balancer) {
        let member = |(name, &weight): (char, _)| Member {
            url: name.into(),
            endpoint: Endpoint::unix(name.to_string().into()),
            weight,
            is_healthy: true.into(),
        };
        let members = ('a'..).zip(weights).map(member).collect();
        let pool = Pool {
            name: String::new(),
            members,
            balance,
            max_failures: 2,
            eject_for: Duration::from_secs(600),
            health_check: None,
        };
        let balancer = Balancer::new(&pool, &Peers::default());
        (pool, balancer)
    }

    fn turns((pool, balancer): &(Pool, Balancer), count: usize) -> String {
        (0..count).map(|_| balancer.pick(pool, &Tried::default()).member().unwrap().url.as_str()).collect()
    }

    #[test]
    fn round_robin_spreads_weights_smoothly() {
        assert_eq!(turns(&pool(Balance::RoundRobin, &[3, 1, 1]), 10), "abacaabaca");
    }

    #[test]
    fn least_connections_avoids_a_busy_member() {
        let pool = pool(Balance::LeastConnections, &[1, 1]);
        let busy = pool.1.pick(&pool.0, &Tried::default());
        assert_eq!((busy.member().unwrap().url.as_str(), turns(&pool, 3).as_str()), ("a", "bbb"));
    }

    #[test]
    fn a_failing_member_is_ejected_unless_all_are() {
        let pool = pool(Balance::RoundRobin, &[1, 1]);
        let first = pool.1.pick(&pool.0, &Tried::default());
        assert!(first.failed(&mut Tried::default()) && first.failed(&mut Tried::default()));
        assert_eq!(turns(&pool, 3), "bbb");
        pool.0.members[1].is_healthy.store(false, Ordering::Relaxed);
        assert!(turns(&pool, 4).contains('a'));
    }
}
