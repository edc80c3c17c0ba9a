//! Tables against a made-up machine, and against the real one for what only it can show.
#![allow(clippy::unwrap_used)]

use nd_base::Sectors;
use partition_table::*;
use std::{net::IpAddr, path::Path};

/// `/dev/sda` has 1000 sectors, of which `sda1` is 100 to 499 and the mounted `sda2` is 900 on. `*.img` have 8192.
struct Imagined;

fn sda(start: u64, size: u64) -> Device {
    Device { disk: Disk::Block { number: 8 }, start: Sectors(start), size: Sectors(size) }
}

impl Machine for Imagined {
    fn device(&mut self, path: &Path) -> Result<Device, String> {
        match path.to_str().unwrap() {
            "/dev/sda" => Ok(sda(0, 1000)),
            "/dev/sda1" => Ok(sda(100, 400)),
            name if name.ends_with(".img") => {
                let disk = Disk::File { filesystem: 1, inode: name.bytes().map(u64::from).sum() };
                Ok(Device { disk, start: Sectors(0), size: Sectors(8192) })
            }
            name => Err(format!("{name} does not exist")),
        }
    }

    fn addresses(&mut self, host: &str) -> Vec<IpAddr> {
        let addresses: &[&str] = match host {
            "bill" => &["192.0.2.2", "2001:db8::2"],
            "joan" => &["192.0.2.3"],
            _ => &[],
        };
        addresses.iter().map(|address| address.parse().unwrap()).collect()
    }

    fn ethers(&mut self) -> Vec<(Mac, ClientName)> {
        vec![("8:0:20:0:0:3".parse().unwrap(), "joan".parse().unwrap())]
    }

    fn mounts(&mut self) -> Vec<Mount> {
        vec![Mount { device: sda(900, 100), usage: "mounted on /home".into(), node: None }]
    }
}

fn load_on(
    mut table: Table,
    text: &str,
    standing: Standing,
    earlier: &History,
) -> (Resolved, Findings) {
    let mut findings = Findings::default();
    let script = Script::parse(text, "t", Path::new("/srv"), &mut findings);
    table.apply(script, standing, &mut findings);
    let mut resolved = resolve(&table, earlier, &mut Imagined, &mut findings);
    earlier.check_moves(&mut resolved, None, &mut Imagined, &mut findings);
    (resolved, findings)
}

fn load(text: &str) -> (Resolved, Findings) {
    load_on(Table::default(), text, Standing::New, &History::default())
}

#[track_caller]
fn sound((resolved, findings): (Resolved, Findings)) -> Resolved {
    assert_eq!(findings.errors(), [""; 0]);
    resolved
}

fn extents(resolved: &Resolved) -> Vec<(u64, u64)> {
    resolved
        .units
        .iter()
        .filter_map(|unit| unit.extent)
        .map(|extent| (extent.offset.0, extent.size.0))
        .collect()
}

#[track_caller]
fn assert_findings(findings: Vec<String>, expected: &[(usize, &str)]) {
    assert_eq!(findings.len(), expected.len(), "{findings:#?}");
    for (finding, (line, text)) in findings.iter().zip(expected) {
        assert!(finding.starts_with(&format!("t:{line}: ")) && finding.contains(text), "{finding}");
    }
}

const CLEAN: &str = "# café\nclear\nversion 3\nuser 0 0 pub.img 0 -1 -1\nuser bill 0 \"my disk.img\" 8 1M 0 2 sync\n\
    user bill 1 \"my disk.img\" -1 16 -1 \nether bill 8:0:20:1:1:a3\nson\n";

#[test]
fn a_table_resolves_and_dumps() {
    let resolved = sound(load(CLEAN));
    let dump = "clear\nversion 3\nuser 0 0 /srv/pub.img 0 -1 -1\nuser bill 0 \"/srv/my disk.img\" 8 2048 0 2 sync\n\
        user bill 1 \"/srv/my disk.img\" 2056 16 -1\nether bill 08:00:20:01:01:a3\nson\n";
    assert_eq!(extents(&resolved), [(0, 8192), (8, 2048), (2056, 16)]);
    assert_eq!(resolved.settled.to_string(), dump);
    assert_eq!(sound(load(dump)).settled.to_string(), dump);
    assert_eq!(resolved.clients()[0].max_packets, Some(2));
}

#[test]
fn a_table_means_the_same_however_it_is_saved() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let marked = format!("\u{feff}{CLEAN}");
    let saved: [Vec<u8>; 11] = [
        marked.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        marked.chars().flat_map(|letter| u32::from(letter).to_le_bytes()).collect(),
        CLEAN.replace("user ", "user\u{a0}").chars().map(|letter| letter as u8).collect(),
        CLEAN.replace("user ", "  USER\t").replace("bill", "Bill").replace("sync", "Sync").into(),
        CLEAN
            .replace(" -1", "\u{a0}\u{2212}1")
            .replace("\"my", "“my")
            .replace("img\"", "img”")
            .into(),
        CLEAN.replace('\n', " # it's \"so\n\n").into(),
        format!("{}\x1a", CLEAN.trim_end()).into(),
    ];
    let expected = sound(load(CLEAN)).settled.to_string();
    for (number, bytes) in saved.iter().enumerate() {
        assert_eq!(sound(load(&decode(bytes).unwrap())).settled.to_string(), expected, "{number}");
    }
    assert!(matches!(decode(b"\x7fELF\x02\x01\x01\0"), Err(TextError::Binary)));
    assert_findings(
        load(&decode(b"user 0 0 caf\xe9.img 0 -1 -1").unwrap()).1.errors(),
        &[(1, "save the table as UTF-8")],
    );
}

#[test]
fn every_error_is_reported_at_once_and_no_more() {
    let (_, findings) = load(
        "user bill 0 a.img 0 100 0\nuser bill 64 a.img 1.5G 0 x\nuser bill 2 a.img -1 8 -1\nuser joan 0 a.img 99 8 0\n\
         user joan 1 a.img 8190 8 -1\nuser joan 2 gone 0 8 -1\nsun\nuser 192.0.2.300 0 b.img 0 8 -1 fast\n\
         ether bill 8:0:20\nversion\nuser joan 3 \"b.img 0 8 -1\nuser joan 4 /dev/sda 899 2 -1\n\x1b[2J\n",
    );
    assert_findings(
        findings.errors(),
        &[
            (2, "not a unit"),
            (2, "not an offset"),
            (2, "size is 0"),
            (2, "not a local unit"),
            (4, "overlap nd0 of bill (t:1, sectors 0 to 99"),
            (4, "local unit 0 already names nd0 of bill"),
            (5, "run past the end"),
            (6, "/srv/gone does not exist"),
            (7, "not a command"),
            (8, "not a client"),
            (8, "not an option"),
            (9, "not a MAC"),
            (10, "version NUMBER"),
            (11, "quote is left open"),
            (12, "mounted on /home"),
            (13, "\\u{1b}"),
        ],
    );
}

#[test]
fn suns_habits_are_kept_with_a_warning() {
    let (resolved, findings) = load(
        "version 2\nuser joan 0 a.img 0 8 -1\nson\nclear\nuser bill 0 a.img -1 100 -1\nuser bill 1 b.img -1 8 -1\n\
         user 192.0.2.2 0 a.img 50 100 -1\nuser 0 0 c.img 7 -1 -1\nuser nemo 0 a.img 0 8 -1\nserverat bill\n",
    );
    assert_eq!(extents(&resolved), [(100, 8), (50, 100), (0, 8192), (0, 8)]);
    assert_eq!(
        (resolved.settled.version, resolved.settled.serving, findings.has_errors()),
        (2, false, false)
    );
    let expected = [
        (6, "another device"),
        (7, "replaces nd0 of bill"),
        (8, "ignored"),
        (9, "does not resolve"),
        (10, "ignored"),
    ];
    assert_findings(findings.warnings(), &expected);
}

#[test]
fn names_of_one_machine_are_one_client() {
    let resolved = sound(load(
        "user bill 0 a.img 0 8 -1\nuser 2001:db8::2 1 a.img -1 8 -1\nuser 8:0:20:1:1:a3 2 a.img -1 8 -1\n\
         user ::ffff:198.51.100.2 3 a.img -1 8 -1\nether 192.0.2.2 08-00-20-01-01-A3\nalias bill 198.51.100.2\n\
         user 8:0:20:0:0:3 0 a.img -1 8 -1\n",
    ));
    assert_eq!(
        resolved.units.iter().map(|unit| unit.client.unwrap()).collect::<Vec<_>>(),
        [0, 0, 0, 0, 1]
    );
    let addresses: Vec<_> =
        resolved.clients().iter().map(|client| format!("{:?}", client.addresses)).collect();
    assert_eq!(addresses, ["[192.0.2.2, 2001:db8::2, 198.51.100.2]", "[192.0.2.3]"]);
    let slips = "ether bill 8:0:20:1:1:a3\nether joan 8:0:20:1:1:a3\nalias bill 10.0.0.1\nalias joan 10.0.0.1";
    assert_findings(
        load(slips).1.errors(),
        &[(2, "already belongs to bill"), (4, "already belongs to bill")],
    );
}

#[test]
fn overlaps_are_found_exactly_when_a_sector_is_shared_with_a_writer() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for _ in 0..2000 {
        let units: Vec<_> =
            (0..4).map(|_| (random.bool(), random.u64(100..160), random.u64(1..16))).collect();
        let mut text = String::new();
        for (number, (public, start, size)) in units.iter().enumerate() {
            let (device, offset) =
                if random.bool() { ("/dev/sda", *start) } else { ("/dev/sda1", start - 100) };
            text += &format!(
                "user {} {number} {device} {offset} {size} -1\n",
                if *public { "0" } else { "bill" }
            );
        }
        let shared = (100..180).any(|sector| {
            let users: Vec<_> = units
                .iter()
                .filter(|(_, start, size)| (*start..start + size).contains(&sector))
                .collect();
            users.len() > 1 && users.iter().any(|(public, ..)| !public)
        });
        assert_eq!(load(&text).1.has_errors(), shared, "{text}");
        refused += usize::from(shared);
    }
    assert!((500..1500).contains(&refused));
}

#[test]
fn auto_takes_free_space_once_and_stays() {
    let first = "user bill 0 a.img auto 100 -1\nuser bill 1 a.img -1 20 -1\n";
    let second = "user joan 0 a.img auto 50 -1\n";
    let resolved = sound(load(&format!("{first}{second}user joan 1 a.img 60 10 -1\n")));
    assert_eq!(extents(&resolved), [(72, 100), (172, 20), (0, 50), (60, 10)]);
    let earlier = History::default().with_places_of(&resolved);
    let again =
        sound(load_on(Table::default(), &format!("version 9\n{first}"), Standing::New, &earlier));
    assert_eq!(extents(&again), [(72, 100), (172, 20)]);
    assert_findings(load("user bill 0 a.img auto 5M -1").1.errors(), &[(1, "no room for 5 MiB")]);
}

#[test]
fn a_unit_moves_or_shrinks_only_with_the_version() {
    let chain =
        |size| format!("user bill 0 /dev/sda1 0 {size} -1\nuser joan 0 /dev/sda1 -1 50 -1\n");
    let served = History::default().after_serving(&sound(load(&chain(100))));
    let change = |text: &str, served| load_on(Table::default(), text, Standing::New, served);
    assert_findings(change(&chain(120), &served).1.errors(), &[(2, "nd0 of joan: it would move")]);
    let slide = (2, "which nd0 of bill has had");
    assert_findings(change(&chain(80), &served).1.errors(), &[(1, "shrink"), slide]);
    assert_findings(change(&(chain(80) + "version 1"), &served).1.errors(), &[slide]);
    sound(change(&(chain(80).replace("-1 50", "80 50") + "version 1"), &served));
    sound(change(&(chain(120) + "version 1"), &served));
    // Other names for the same client and bytes, and growth, are no move.
    sound(change("user 192.0.2.3 0 /dev/sda 200 60 -1", &served));
    // Its bytes may go to another, but it is not forgotten.
    let later = served.after_serving(&sound(change("user bill 1 /dev/sda1 100 50 -1", &served)));
    assert_findings(change("user joan 0 a.img 0 50 -1", &later).1.errors(), &[(1, "move")]);
}

#[test]
fn units_after_a_missing_disk_do_not_slide() {
    let text = "user bill 0 gone 0 100 -1\nuser bill 1 a.img -1 8 -1\nuser 0 0 lost 0 -1 -1\nuser joan 0 b.img -1 8 -1\n";
    let resolved = sound(load_on(Table::default(), text, Standing::Starting, &History::default()));
    assert_eq!(
        resolved.units.iter().map(|unit| unit.offline.is_some()).collect::<Vec<_>>(),
        [true, false, true, true]
    );
    assert_eq!(extents(&resolved), [(0, 100), (100, 8)]);
    // Nor when the line that one follows is replaced.
    let changed = sound(load_on(
        resolved.settled,
        "user 0 0 c.img 0 8 -1",
        Standing::New,
        &History::default(),
    ));
    assert!(
        changed.settled.to_string().contains("/srv/lost 0 -1 -1\nuser joan 0 /srv/b.img -1 8 -1\n")
    );
}

#[test]
fn no_text_panics_and_what_is_sound_survives_a_dump() {
    let words = [
        "0",
        "1",
        "-1",
        "8",
        "auto",
        "1M",
        "bill",
        "joan",
        "a.img",
        "'# \\\".img'",
        "/dev/sda1",
        "gone",
        "sync",
        "#",
        "18446744073709551615",
        "18014398509481983",
        "\"",
        "\u{2212}1",
        "é",
    ];
    let mut random = fastrand::Rng::with_seed(2);
    let mut units = 0;
    for _ in 0..20_000 {
        let mut text = String::new();
        for _ in 0..3 {
            let mut line = ["user", "bill", "0", "a.img", "auto", "8", "-1", "", "\n"];
            line[2] = words[random.usize(..2)];
            line[random.usize(..8)] = words[random.usize(..words.len())];
            text += &line.join(" ");
        }
        let (resolved, findings) = load(&text);
        if !findings.has_errors() {
            assert_eq!(
                extents(&sound(load(&resolved.settled.to_string()))),
                extents(&resolved),
                "{text}"
            );
            units += resolved.units.len();
        }
    }
    assert!(units > 100);
}

#[test]
fn the_real_machine_knows_two_names_of_one_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    std::fs::write(path("disk"), [0; 1100]).unwrap();
    std::fs::hard_link(path("disk"), path("hard")).unwrap();
    std::os::unix::fs::symlink("disk", path("soft")).unwrap();
    let [disk, hard, soft] =
        ["disk", "hard", "soft"].map(|name| ThisMachine.device(&path(name)).unwrap());
    assert_eq!((disk.size, &hard, &soft), (Sectors(2), &disk, &disk));
    assert!(ThisMachine.device(folder.path()).unwrap_err().contains("it is a folder"));
}
