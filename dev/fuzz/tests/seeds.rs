//! Every target on the seeds and a few changes to each, so that the targets keep working between fuzzing runs.

use nd_fuzz::*;
use std::{fs, path::Path};

#[test]
fn no_target_panics_near_a_seed() {
    let targets = [
        extended_packet,
        extended_server,
        extended_client,
        classic,
        rdma,
        nbd,
        nvme,
        pool,
        table,
        settings,
        stored,
        words,
        boot,
        network_boot,
    ];
    let here = Path::new(env!("CARGO_MANIFEST_DIR"));
    assert_eq!(fs::read_dir(here.join("targets")).unwrap().count(), targets.len());
    let files = ["seeds", "../../etc"]
        .into_iter()
        .flat_map(|folder| fs::read_dir(here.join(folder)).unwrap());
    let mut seeds: Vec<Vec<u8>> =
        files.filter_map(|file| fs::read(file.unwrap().path()).ok()).collect();
    seeds.sort();
    let mut random = fastrand::Rng::with_seed(1);
    for mut input in seeds {
        for _ in 0..10 {
            for target in targets {
                target(&input);
            }
            let at = random.usize(..input.len());
            input[at] = random.u8(..);
        }
    }
}
