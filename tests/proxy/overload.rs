use crate::support::{Client, DRIVERS, Folder, Proxy};

#[test]
fn past_the_connection_limit_a_client_waits_until_an_idle_one_gives_way() {
    let proxy = Folder::with(&[]).serve("--upstream echo --max-connections 2");
    let mut seated = [proxy.client(), proxy.client()];
    seated.iter_mut().for_each(|client| assert_eq!(client.get("/").status(), 200));
    assert_eq!(proxy.client().get("/").status(), 200);
    assert!(seated[0].is_closed() && proxy.log().contains("--max-connections is reached"));
}

/// How often the worker has gone to sleep, and the CPU time that it has used, in hundredths of a second.
fn effort(proxy: &Proxy) -> (u64, u64) {
    let read = |task: &std::path::Path, name| std::fs::read_to_string(task.join(name)).unwrap();
    let tasks = std::fs::read_dir(format!("/proc/{}/task", proxy.id())).unwrap().map(|task| task.unwrap().path());
    let worker = tasks.into_iter().find(|task| read(task, "comm").starts_with("worker")).unwrap();
    let sleeps = read(&worker, "status")
        .lines()
        .find_map(|line| line.strip_prefix("voluntary_ctxt_switches:")?.trim().parse().ok());
    (
        sleeps.unwrap(),
        read(&worker, "stat").split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum(),
    )
}

#[test]
fn running_out_of_descriptors_backs_off_and_recovers() {
    for driver in DRIVERS {
        let (folder, arguments) = (
            Folder::with(&[]),
            format!("serve --listen 127.0.0.1:0 --workers 1 --driver {driver} --upstream echo --max-connections 999"),
        );
        let proxy = Proxy::start(folder.command("ulimit -n 40;", &arguments));
        let mut crowd: Vec<Client> = (0..60).map(|_| proxy.client()).collect();
        proxy.await_log("Too many open files", 1);
        // A worker that spins never sleeps.
        let (sleeps, time) = effort(&proxy);
        crate::support::eventually("the worker has slept a few times", || effort(&proxy).0 >= sleeps + 4);
        assert!(effort(&proxy).1 - time < 20);
        let mut last = crowd.pop().unwrap();
        drop(crowd);
        assert_eq!(last.get("/").status(), 200);
    }
}
