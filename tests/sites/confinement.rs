//! No request, however it is spelled, gets a byte of a file outside the root, of a guarded file or of a script's source.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::fixtures::{APACHE, PLAIN};
use crate::support::{Folder, Proxy};

const SECRET: &str = "never to be sent";
const PUBLIC: &str = "for everybody";
const REQUESTS: usize = 4000;

const TARGETS: [&str; 16] = [
    "/../outside/a.txt",
    "/docs/../../outside/a.txt",
    "/../www-old/a.txt",
    "/out/a.txt",
    "/out.txt",
    "/swapped/a.txt",
    "/swapped.txt",
    "/.htpasswd",
    "/users.txt",
    "/.private/a.txt",
    "/docs/../.private/a.txt",
    "/page.php",
    "/page.php/a.txt",
    "/source.txt",
    "/pipe",
    "/docs/a.txt",
];

fn site() -> Folder {
    let folder = Folder::with(&[
        ("outside/a.txt", SECRET),
        ("www-old/a.txt", SECRET),
        ("www/.htpasswd", SECRET),
        ("www/.private/a.txt", SECRET),
        ("www/page.php", SECRET),
        ("www/docs/a.txt", PUBLIC),
        ("www/swapped/a.txt", PUBLIC),
        ("www/swapped.txt", PUBLIC),
    ]);
    for (link, target) in [
        ("out", "../outside"),
        ("out.txt", "../www-old/a.txt"),
        ("users.txt", ".htpasswd"),
        ("source.txt", "page.php"),
        ("spare", "../outside"),
        ("spare.txt", "../outside/a.txt"),
    ] {
        symlink(target, folder.path("www").join(link)).unwrap();
    }
    rustix::fs::mknodat(CWD, folder.path("www/pipe"), rustix::fs::FileType::Fifo, rustix::fs::Mode::RUSR, 0).unwrap();
    folder
}

fn respell(target: &str, random: &mut fastrand::Rng) -> String {
    const SLASHES: [&str; 9] = ["//", "/./", "/docs/../", "/%2e/", "%2f", "\\", "%5c", "/;/", "/..;/"];
    const ENDINGS: [&str; 10] = ["/", "/.", "/x/..", ".", "%20", "%00", "%00.txt", "?.txt", ";.txt", "#.txt"];
    let mut spelled = String::from("/");
    let rarity = random.u32(6..60);
    for letter in target[1..].chars() {
        match random.u32(..rarity) {
            0 => spelled += &format!("%{:02x}", letter as u8),
            1 if random.bool() => spelled += &format!("%25{:02X}", letter as u8),
            1 => spelled += &format!("%c{:x}%{:02x}", letter as u8 >> 6, 0x80 | (letter as u8 & 0x3f)),
            2 => spelled.push(letter.to_ascii_uppercase()),
            3..6 if letter == '/' => spelled += random.choice(SLASHES).unwrap(),
            _ => spelled.push(letter),
        }
    }
    if random.u8(..4) == 0 {
        spelled += random.choice(ENDINGS).unwrap();
    }
    spelled
}

/// Meanwhile, a folder and a file keep changing places with links that lead out of the root.
fn assert_confined(folder: &Folder, proxy: &Proxy) {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                for names in [["www/swapped", "www/spare"], ["www/swapped.txt", "www/spare.txt"]] {
                    let [one, other] = names.map(|name| folder.path(name));
                    renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE).unwrap();
                }
                std::thread::yield_now();
            }
        });
        let _stop = StopOnDrop(&is_over);
        let mut random = fastrand::Rng::with_seed(1);
        let mut client = proxy.client();
        let mut served = 0;
        for number in 0..REQUESTS {
            // A name that was never asked for is in no cache, so each of these is opened while the swapping goes on.
            let target = if number % 2 == 0 {
                format!("/swapped/{}.txt", number / 2)
            } else {
                respell(random.choice(TARGETS).unwrap(), &mut random)
            };
            let response = client.get(&target);
            assert!(!response.text().contains(SECRET), "{target}");
            served += usize::from(response.text() == PUBLIC);
            if response.header("Connection") == Some("close") {
                client = proxy.client();
            }
        }
        assert!(served > REQUESTS / 200, "only {served} requests reached a public file");
    });
}

fn add_many_names(folder: &Folder) {
    for place in ["www/swapped", "outside"].map(|name| folder.path(name)) {
        (0..REQUESTS / 2).for_each(|it| fs::hard_link(place.join("a.txt"), place.join(format!("{it}.txt"))).unwrap());
    }
}

#[test]
fn a_plain_site_gives_nothing_away() {
    let folder = site();
    add_many_names(&folder);
    assert_confined(&folder, &folder.serve(PLAIN));
}

#[test]
fn an_apache_site_that_forbids_links_gives_nothing_away() {
    let folder = site();
    add_many_names(&folder);
    folder.write("www/.htaccess", "Options -FollowSymLinks\nAcceptPathInfo On\n");
    folder.write("www/.private/.htaccess", "Require all denied\n");
    assert_confined(&folder, &folder.serve(APACHE));
}
