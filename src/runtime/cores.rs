//! How many workers run, and on which cores.

use std::num::NonZeroUsize;
use std::str::FromStr;

use core_affinity::CoreId;

/// Far more than any machine has; it keeps a slip of the finger from exhausting memory.
const MAX_WORKERS: usize = 4096;

/// `0,2-5`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CoreList(Vec<usize>);

impl FromStr for CoreList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut cores = Vec::new();
        for part in text.split(',').map(str::trim) {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            match (first.parse::<usize>(), last.parse()) {
                (Ok(first), Ok(last)) if first <= last && last < MAX_WORKERS => cores.extend(first..=last),
                _ => return Err(format!("`{part}` is not a core or a range of cores; write a list such as 0,2-5")),
            }
        }
        Ok(Self(cores))
    }
}

/// One entry for each worker: the core to pin it to, if any.
pub fn assign(
    workers: Option<NonZeroUsize>,
    cores: Option<&CoreList>,
    pin: bool,
) -> Result<Vec<Option<usize>>, String> {
    let allowed: Vec<usize> = core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect();
    // Unlike the affinity mask, this allows for a cgroup's CPU quota.
    let usable = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    assign_among(&allowed, usable, workers.map(NonZeroUsize::get), cores, pin)
}

fn assign_among(
    allowed: &[usize],
    usable: usize,
    workers: Option<usize>,
    cores: Option<&CoreList>,
    pin: bool,
) -> Result<Vec<Option<usize>>, String> {
    if let Some(absent) = cores.and_then(|cores| cores.0.iter().find(|core| !allowed.contains(core))) {
        return Err(format!("core {absent} does not exist or is not allowed; this process may use {allowed:?}"));
    }
    let count = workers.or(cores.map(|cores| cores.0.len())).unwrap_or(usable);
    if count > MAX_WORKERS {
        return Err(format!("there can be at most {MAX_WORKERS} workers"));
    }
    let chosen = match cores {
        _ if !pin => None,
        Some(cores) => Some(&cores.0[..]),
        None if count == allowed.len() => Some(allowed),
        // With fewer workers than cores, every instance on a machine would pick the same ones.
        None => None,
    };
    Ok((0..count).map(|worker| chosen.map(|cores| cores[worker % cores.len()])).collect())
}

/// Returns whether the calling thread is now pinned.
pub fn pin_to(core: usize) -> bool {
    core_affinity::set_for_current(CoreId { id: core })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_are_pinned_if_they_fill_the_mask_or_cores_are_named() {
        let assign = |usable, workers, cores: Option<&str>, pin| {
            assign_among(&[0, 2, 3], usable, workers, cores.map(|text| text.parse().unwrap()).as_ref(), pin)
        };
        assert_eq!(assign(3, None, None, true), Ok(vec![Some(0), Some(2), Some(3)]));
        assert_eq!(assign(3, None, None, false), Ok(vec![None; 3]));
        assert_eq!(assign(2, None, None, true), Ok(vec![None; 2]));
        assert_eq!(assign(3, None, Some("2-3"), true), Ok(vec![Some(2), Some(3)]));
        assert_eq!(assign(3, Some(1), Some("3,0"), true), Ok(vec![Some(3)]));
        assert!(assign(3, None, Some("0-2"), true).unwrap_err().starts_with("core 1 "));
    }
}
