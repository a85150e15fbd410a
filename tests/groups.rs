//! SimplePush's groups.

use reqwest::Method;
use url::form_urlencoded::Serializer;

use crate::support::*;

on_both_databases!(
    a_group_is_created_read_updated_and_deleted,
    a_group_notifies_every_kind_of_member_durably,
    a_fan_out_drops_the_dead_and_counts_whom_it_skips,
);

async fn create(server: &Server) -> Endpoint {
    let reply = Endpoint::new("", &server.url("/groups"))
        .request(Method::POST)
        .send()
        .await
        .is(200);
    assert_eq!(reply.header("cache-control"), "no-store");
    Endpoint::new("", reply.json()["pushEndpoint"].as_str().unwrap())
}

async fn with_members(server: &Server, members: &[&Endpoint]) -> Endpoint {
    let group = create(server).await;
    for member in members {
        edit(&group, "ADD", &member.url).send().await.is(200);
    }
    group
}

fn edit(group: &Endpoint, op: &str, url: &str) -> Push {
    group.put(
        &Serializer::new(String::new())
            .append_pair("url", url)
            .append_pair("op", op)
            .finish(),
    )
}

async fn assert_members(group: &Endpoint, members: &[&Endpoint]) {
    let mut listed: Vec<String> =
        serde_json::from_value(group.request(Method::GET).send().await.is(200).json()).unwrap();
    let mut expected: Vec<_> = members.iter().map(|member| member.url.clone()).collect();
    listed.sort();
    expected.sort();
    assert_eq!(listed, expected);
}

async fn a_group_is_created_read_updated_and_deleted(backend: Backend) {
    let server = Server::on(backend).await;
    let mut phone = server.phone().await;
    let (first, second) = (phone.subscribe().await, phone.subscribe().await);
    assert_members(&create(&server).await, &[]).await;
    let group = with_members(&server, &[&first, &second, &first]).await;
    let neighbour = with_members(&server, &[&first]).await;
    assert_members(&group, &[&first, &second]).await;

    for op in ["DELETE", "delete"] {
        edit(&group, op, &first.url).send().await.is(200);
    }
    assert_members(&group, &[&second]).await;

    group.request(Method::DELETE).send().await.is(200);
    for request in [
        group.request(Method::GET),
        group.request(Method::DELETE),
        group.put("version=1"),
        edit(&group, "ADD", &first.url),
        edit(&group, "DELETE", &first.url),
    ] {
        request
            .send()
            .await
            .refused(404, 106, "group has been deleted");
    }
    assert_members(&neighbour, &[&first]).await;
}

async fn a_group_notifies_every_kind_of_member_durably(backend: Backend) {
    let mut server = Server::on(backend).await;
    let (mut phone, mut poller) = (server.phone().await, Poller::new(&server));
    let (mut browser, in_browser) = server.subscriber().await;
    let group = with_members(
        &server,
        &[
            &phone.subscribe().await,
            &poller.register("mail").await,
            &in_browser,
        ],
    )
    .await;

    let tally = group.put("version=7").send().await.is(200).json();
    assert_eq!(
        tally,
        json!({ "notified": 3, "dropped": 0, "skipped": 0, "reasons": {} })
    );
    let tally = group.put("body=hello").send().await.is(200).json();
    assert_eq!(
        tally,
        json!({ "notified": 1, "dropped": 0, "skipped": 2, "reasons": { "cannot_carry": 2 } })
    );

    server.kill_and_restart().await;
    phone.reconnect().await;
    browser.reconnect().await;
    assert_eq!(phone.take().await.0["updates"][0]["version"], 7);
    assert_eq!(phone.receive().await["updates"][0]["body"], "hello");
    assert_eq!(browser.take().await.0["version"], "7");
    assert_eq!(poller.poll().await["updates"][0]["version"], "7");
}

async fn a_fan_out_drops_the_dead_and_counts_whom_it_skips(backend: Backend) {
    let server = Server::with(
        backend,
        &["--max-channel-messages", "1", "--max-group-members", "4"],
    )
    .await;
    let mut phone = server.phone().await;
    let [alive, dead, full, blocked, late] = [
        phone.subscribe().await,
        phone.subscribe().await,
        phone.subscribe().await,
        phone.subscribe().await,
        phone.subscribe().await,
    ];
    let group = with_members(&server, &[&alive, &dead, &full, &blocked, &alive]).await;
    phone.unregister(&dead.channel).await;
    // The same ID, but another endpoint.
    phone.subscribe_as(&dead.channel, None).await;
    full.put("body=x").send().await.is(200);
    Process::output(&mut server.command(&["block", &blocked.url])).await;

    assert_members(&group, &[&alive, &full, &blocked]).await;
    edit(&group, "ADD", &late.url)
        .send()
        .await
        .refused(409, 127, "full");

    let tally = group.put("body=y").send().await.is(200).json();
    assert_eq!(
        tally,
        json!({ "notified": 1, "dropped": 1, "skipped": 2, "reasons": { "blocked": 1, "channel_full": 1 } })
    );
    edit(&group, "ADD", &late.url).send().await.is(200);
}

#[tokio::test]
async fn a_long_list_is_one_json_array() {
    let server = Server::start().await;
    let mut phone = server.phone().await;
    let mut members = Vec::new();
    for _ in 0..300 {
        members.push(phone.subscribe().await);
    }
    let members = Vec::from_iter(&members);
    assert_members(&with_members(&server, &members).await, &members).await;
}

#[tokio::test]
async fn only_our_own_open_endpoints_may_join() {
    let server = Server::start().await;
    let (mut browser, member) = server.subscriber().await;
    let group = with_members(&server, &[&member]).await;
    let restricted = browser.subscribe_for(&Signer::new().key()).await;
    let gone = browser.subscribe().await;
    browser.unregister(&gone.channel).await;
    let elsewhere = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let foreign = member.url.replace(
        &server.url(""),
        &format!("http://{}", elsewhere.local_addr().unwrap()),
    );

    for (url, advice) in [
        (&foreign, "that this server issued"),
        (&server.url("/push/forged"), "that this server issued"),
        (&group.url, "cannot be a member of a group"),
        (&create(&server).await.url, "a group cannot be"),
        (&restricted.url, "VAPID key"),
        (&gone.url, "is gone"),
    ] {
        edit(&group, "ADD", url)
            .send()
            .await
            .refused(400, 126, advice);
    }
    let url = &member.url;
    for form in [
        "op=ADD".to_owned(),
        format!("url={url}"),
        format!("url={url}&op=MOVE"),
        format!("url={url}&url={url}&op=DELETE"),
        format!("url={url}&op=DELETE&version=1"),
    ] {
        group.put(&form).send().await.refused(400, 121, "one `url`");
    }
    group
        .put("version=new")
        .send()
        .await
        .refused(400, 121, "whole number");
    group
        .put("body=text")
        .send()
        .await
        .refused(400, 122, "cannot carry");
    group.push("x").send().await.is(405);
    group
        .at(&member.url.replace("/push/", "/groups/"))
        .request(Method::GET)
        .send()
        .await
        .refused(404, 102, "never issued");

    group.put("version=1").send().await.is(200);
    assert_eq!(browser.take().await.0["version"], "1");
    assert_members(&group, &[&member]).await;
    elsewhere.set_nonblocking(true).unwrap();
    assert!(elsewhere.accept().is_err(), "the foreign URL was fetched");
}
