//! What a reload says, and what it keeps.

use crate::{MIB, Site};
use nd_lab::{Run, Signal, wait_until};
use nd_tests::client_in_boot;

#[test]
fn a_kept_clone_that_ndctl_added_outlasts_a_comment() {
    let table: &str = "user 0 0 b.img 0 -1 -1\nclone 192.0.2.0/24 0 ndp0 reset\nson\n";
    let mut site: Site = Site::new(&[2]);
    site.server.start(table);
    site.ndctl("clone 192.0.2.2 0 ndp0");
    let in_boot = |site: &Site, boot: u8, action: &str| {
        client_in_boot(
            &site.machines[&2],
            site.server.folder(),
            boot,
            &format!("--server 192.0.2.1 {action} nd0"),
        )
    };
    in_boot(&site, 1, "write").feed(&vec![b'A'; MIB]).success();
    let said: String = site.reload(&format!("# one\n{table}")).success().stderr;
    in_boot(&site, 2, "write --offset 512").feed(&[b'x'; 512]).success();
    assert_eq!(in_boot(&site, 2, "read").run().success().stdout[0], b'A');
    assert!(said.contains("stays, since ndctl added it"), "{said}");
    site.server.start(&format!("# two\n{table}"));
    assert!(site.ndctl("dump").contains("clone 192.0.2.2 0 ndp0 keep"));

    site.ndctl(said.split("`ndctl ").nth(1).unwrap().split('`').next().unwrap());
    assert!(site.try_ndctl("reload").success().stderr.contains("removes nd0 of 192.0.2.2"));
}

#[test]
fn a_mirror_that_ndctl_added_outlasts_a_comment_and_one_from_the_file_does_not_outlast_its_line() {
    let line: &str = "user 192.0.2.2 0 a.img 0 1M -1";
    let option: &str = "mirror=192.0.2.1,192.0.2.12";
    let mut site: Site = Site::new(&[]);
    site.server.start(&format!("{line}\nson\n"));
    site.ndctl(&format!("{line} {option}"));
    site.server.restart();
    site.reload(&format!("# one\n{line}\nson\n")).success();
    assert!(site.ndctl("dump").contains(option));

    assert_eq!(site.reload(&format!("{line} {option}\nson\n")).success().stderr, "");
    let said: String = site.reload(&format!("{line}\nson\n")).success().stderr;
    assert!(said.contains(option) && !site.ndctl("dump").contains(option), "{said}");
}

#[test]
fn a_reload_a_signal_and_a_start_name_every_change() {
    let before: &str = "user 0 0 b.img 0 -1 -1\nuser 192.0.2.2 0 a.img 0 1M -1 sync\nclone 192.0.2.3 0 ndp0\n\
        clone 198.51.100.0/24 0 ndp0\nether 192.0.2.2 2:0:0:0:0:2\nalias 192.0.2.2 192.0.2.9\nhostnqn 192.0.2.2 nqn.a\nson\n";
    let after: &str = "version 2\nuser 0 0 b.img 0 -1 -1\nuser 192.0.2.2 0 a.img 0 1M -1\nclone 192.0.2.3 0 ndp0 reset\n\
        user 192.0.2.4 0 disk.img 0 8 -1\n";
    let changes: [&str; 9] = [
        "changes nd0 of 192.0.2.2 from",
        "from `clone 192.0.2.3 0 ndp0 keep` to `clone 192.0.2.3 0 ndp0 reset`",
        "removes nd0 of 198.51.100.0/24",
        "removes the MAC of 192.0.2.2",
        "removes the alias 192.0.2.9 of 192.0.2.2",
        "removes the host NQN of 192.0.2.2",
        "adds nd0 of 192.0.2.4",
        "changes the version from 0 to 2",
        "turns the server off",
    ];
    let ways: [fn(&mut Site) -> String; 3] = [
        |site| site.try_ndctl("reload").success().stderr,
        |site| {
            site.server.signal(Signal::SIGHUP);
            wait_until("the reload", || site.ndctl("version") == "2\n");
            site.server.log()
        },
        |site| {
            site.server.restart();
            site.server.log()
        },
    ];
    for way in ways {
        let mut site: Site = Site::new(&[]);
        site.server.start(before);
        site.server.folder().write("nd.local", after);
        let said: String = way(&mut site);
        assert!(changes.iter().all(|change| said.contains(change)), "{said}");
        assert_eq!(said.matches("loading the table file").count(), changes.len(), "{said}");
    }
}
