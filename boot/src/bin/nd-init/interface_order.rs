//! The order in which interfaces get to look for the server.

use std::time::Duration;

use anyhow::Result;
use smoltcp::wire::EthernetAddress;

/// How long the boot loader's interface may take to get an address before others are tried. On another the machine
/// may be another client. A switch's spanning tree can keep a port silent for 30 seconds.
const HEAD_START: Duration = Duration::from_secs(40);

/// Gives a turn to each of the interfaces that are `ready`, and returns the first whose `attempt` finds something.
pub fn one_round<T>(
    ready: &[EthernetAddress],
    preferred: Option<EthernetAddress>,
    waited: Duration,
    mut attempt: impl FnMut(usize) -> Result<Option<T>>,
) -> Result<Option<(usize, T)>> {
    let preferred_index = ready.iter().position(|&mac| Some(mac) == preferred);
    if preferred.is_some() && preferred_index.is_none() && waited < HEAD_START {
        return Ok(None);
    }
    let mut turn = |index: Option<usize>| -> Result<Option<(usize, T)>> {
        let Some(index) = index else { return Ok(None) };
        Ok(attempt(index)?.map(|found| (index, found)))
    };
    if let Some(found) = turn(preferred_index)? {
        return Ok(Some(found));
    }
    for other in (0..ready.len()).filter(|&place| Some(place) != preferred_index) {
        if let Some(found) = turn(Some(other))? {
            // The server may have started only since the preferred interface's turn.
            return Ok(turn(preferred_index)?.or(Some(found)));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MACS: [EthernetAddress; 3] =
        [EthernetAddress([2; 6]), EthernetAddress([4; 6]), EthernetAddress([6; 6])];

    fn winner(
        ready: usize,
        preferred: Option<usize>,
        seconds: u64,
        mut reaches: impl FnMut(usize) -> bool,
    ) -> Option<usize> {
        let preferred = preferred.map(|n| MACS[n]);
        let waited = Duration::from_secs(seconds);
        let found = one_round(&MACS[..ready], preferred, waited, |n| Ok(reaches(n).then_some(())));
        found.unwrap().map(|(place, ())| place)
    }

    #[test]
    fn the_interface_that_reaches_the_server_wins() {
        assert_eq!(winner(3, None, 0, |n| n == 2), Some(2));
        assert_eq!(winner(3, Some(0), 0, |n| n == 1), Some(1));
        assert_eq!(winner(3, Some(0), 900, |_| false), None);
    }

    #[test]
    fn the_boot_loaders_interface_is_waited_for_but_not_for_ever() {
        assert_eq!(winner(2, Some(2), 30, |_| true), None);
        assert_eq!(winner(2, Some(2), 60, |_| true), Some(0));
    }

    #[test]
    fn the_boot_loaders_interface_wins_whenever_the_server_starts() {
        for missed in 0..3 {
            let mut turns = 0;
            let is_up = |_| {
                turns += 1;
                turns > missed
            };
            assert_eq!(winner(3, Some(1), 900, is_up), Some(1));
        }
    }
}
