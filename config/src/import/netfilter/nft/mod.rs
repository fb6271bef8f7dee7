//! Reads what `nft -j list ruleset` prints.

mod host;
mod outline;
mod statement;
mod test;

use rustc_hash::{FxHashMap, FxHashSet};
use serde_json::Value as Json;

use self::outline::{Outline, TableKey};
use super::report::{Place, Topic};
use super::ruleset::{Base, ChainId, Hook, Rule, Ruleset, Target, Test};
use super::values::Values;
use super::{Input, interfaces};
use crate::Error;
use crate::policy::Family;

/// A rule set as nft lists it.
#[derive(Clone, Debug)]
pub struct Listing {
    /// What `nft -j list ruleset` printed, under the name of the file that the user gave.
    pub json: Input,
    /// What `nft list ruleset` printed, if it is at hand: some versions leave things out of their JSON.
    pub text: Option<String>,
    /// The files that nft loaded, in order, if there were any. They give the rules their lines.
    pub files: Vec<Input>,
}

impl Listing {
    pub fn of_json(json: Input) -> Self {
        Self { json, text: None, files: Vec::new() }
    }
}

/// What the rules of one table can refer to.
#[derive(Default)]
struct Table<'a> {
    chains: FxHashMap<&'a str, ChainId>,
    sets: FxHashMap<&'a str, &'a [Json]>,
    /// The sets whose elements time out, or are added by rules.
    changing: FxHashSet<&'a str>,
    /// How many statements add to each set.
    adders: FxHashMap<&'a str, usize>,
    /// The sets of addresses that change only by time and by other programs, with what they have now.
    timed: FxHashMap<&'a str, Values>,
    /// What must hold for the table to be in force.
    guard: Vec<Test>,
}

struct Reader<'a> {
    listing: &'a Listing,
    ruleset: &'a mut Ruleset,
    written: Outline,
    listed: Outline,
    tables: FxHashMap<TableKey, Table<'a>>,
}

pub fn read(listings: &[Listing], ruleset: &mut Ruleset) -> Result<(), Error> {
    for listing in listings {
        for file in &listing.files {
            let is_warning =
                |line: &&str| line.starts_with('#') && line.contains("is managed by iptables-nft");
            if let Some(line) = file.text.lines().find(is_warning) {
                return Err(Error::new(
                    "nft prints the rules of iptables-nft only roughly, and some as their opposite",
                )
                .with_help("use `--from host`, or `--from iptables` with the output of `iptables-save`")
                .at(&file.path, &file.text, line));
            }
        }
        let refuse =
            |message: String| Error::new(crate::text::printable(&message)).in_file(&listing.json.path);
        let json: Json = serde_json::from_str(&listing.json.text)
            .map_err(|error| refuse(format!("this is not JSON: {error}")))?;
        let items = json["nftables"]
            .as_array()
            .ok_or_else(|| refuse("this is not the JSON that nft prints".into()))?;
        let (mut written, mut listed) = (Outline::default(), Outline::default());
        listing.files.iter().for_each(|file| written.read(file));
        listing.text.iter().for_each(|text| listed.read(&Input::new("", text.as_str())));
        Reader { listing, ruleset, written, listed, tables: FxHashMap::default() }
            .read(items)
            .map_err(refuse)?;
    }
    if ruleset.chains.is_empty() && ruleset.stray.is_empty() {
        let error = Error::new("the rule set has no chains")
            .with_help("give the output of `nft -j list ruleset`, run as root");
        return Err(listings.iter().take(1).fold(error, |error, listing| error.in_file(&listing.json.path)));
    }
    Ok(())
}

/// The name and the value of an object that has one member, as most of nft's do.
fn tagged(json: &Json) -> Option<(&str, &Json)> {
    json.as_object().filter(|object| object.len() == 1)?.iter().next().map(|(tag, body)| (tag.as_str(), body))
}

/// A value that nft prints bare when there is one, and as an array otherwise.
fn list(json: &Json) -> &[Json] {
    match json {
        Json::Array(items) => items,
        Json::Null => &[],
        _ => std::slice::from_ref(json),
    }
}

fn text<'a>(object: &'a Json, member: &str) -> Result<&'a str, String> {
    object[member].as_str().ok_or_else(|| format!("an object has no `{member}`"))
}

fn table_of(object: &Json, member: &str) -> Result<TableKey, String> {
    Ok((text(object, "family")?.to_owned(), text(object, member)?.to_owned()))
}

impl<'a> Reader<'a> {
    fn read(mut self, items: &'a [Json]) -> Result<(), String> {
        const KNOWN: &str =
            "metainfo table chain rule set map flowtable counter quota limit secmark synproxy";
        let items: Vec<(&str, &Json)> =
            items.iter().map(tagged).collect::<Option<_>>().ok_or("an item is not one object")?;
        if let Some((tag, _)) =
            items.iter().find(|(tag, _)| !tag.starts_with("ct ") && !KNOWN.split(' ').any(|own| own == *tag))
        {
            return Err(format!(
                "`{tag}` is not part of a listing; give the output of `nft -j list ruleset`"
            ));
        }
        let all =
            |wanted: &'static str| items.iter().filter(move |(tag, _)| *tag == wanted).map(|(_, body)| *body);
        all("table").try_for_each(|table| self.table(table))?;
        all("set").chain(all("map")).try_for_each(|set| self.set(set))?;
        all("chain").try_for_each(|chain| self.chain(chain))?;
        let mut counts: FxHashMap<(TableKey, String), usize> = FxHashMap::default();
        for rule in all("rule") {
            let table = table_of(rule, "table")?;
            for (_, body) in list(&rule["expr"]).iter().filter_map(tagged) {
                let updated =
                    body["set"].as_str().or(body["map"].as_str()).and_then(|name| name.strip_prefix('@'));
                if let Some(name) = updated {
                    let table = self.tables.entry(table.clone()).or_default();
                    table.changing.insert(name);
                    table.timed.remove(name);
                    *table.adders.entry(name).or_default() += 1;
                }
            }
            *counts.entry((table, text(rule, "chain")?.to_owned())).or_default() += 1;
        }
        // Where the text has more or fewer rules than nft found, no line can be trusted.
        for (key, chain) in &mut self.written.chains {
            if counts.get(key) != Some(&chain.rules.len()) {
                chain.rules.clear();
            }
            chain.rules.reverse();
        }
        all("rule").try_for_each(|rule| self.rule(rule))
    }

    fn place(&self, text: String) -> Place {
        Place { file: self.listing.json.path.clone(), line: None, text }
    }

    fn table(&mut self, table: &Json) -> Result<(), String> {
        let key = table_of(table, "name")?;
        let flags: Vec<&str> = list(&table["flags"]).iter().filter_map(Json::as_str).collect();
        let is_garbled = flags.iter().any(|flag| !["dormant", "owner", "persist"].contains(flag));
        let guard = if flags.contains(&"dormant") || self.listed.dormant.contains(&key) {
            let place = self.place(format!("table {} {}", key.0, key.1));
            self.ruleset.note(Topic::Unused, "a dormant table judges nothing", vec![place]);
            vec![Test::Any(Vec::new())]
        } else if is_garbled && self.listing.text.is_none() {
            vec![Test::unknown("this nft's JSON does not tell whether the table is dormant; import its text")]
        } else {
            Vec::new()
        };
        self.tables.entry(key).or_default().guard = guard;
        Ok(())
    }

    fn set(&mut self, set: &'a Json) -> Result<(), String> {
        let (key, name) = (table_of(set, "table")?, text(set, "name")?);
        let elements = list(&set["elem"]);
        let changes = list(&set["flags"]).iter().any(|flag| flag == "timeout" || flag == "dynamic")
            || !set["timeout"].is_null()
            || list(&set["stmt"]).iter().any(|statement| statement.get("counter").is_none())
            || self.listed.dynamic_sets.contains(&(key.clone(), name.to_owned()));
        let table = self.tables.entry(key).or_default();
        table.sets.insert(name, elements);
        table.changing.extend(changes.then_some(name));
        if let Some(values) = test::addresses(&set["type"], elements).filter(|_| set.get("map").is_none()) {
            let only_counts = list(&set["stmt"]).iter().all(|statement| statement.get("counter").is_some());
            table.timed.extend((changes && only_counts).then(|| (name, values.clone())));
            self.ruleset
                .sets
                .push((if changes { format!("{name}-listed") } else { name.to_owned() }, values));
        }
        Ok(())
    }

    fn chain(&mut self, chain: &'a Json) -> Result<(), String> {
        let (table, name) = (table_of(chain, "table")?, text(chain, "name")?);
        let key = (table.clone(), name.to_owned());
        let heading = self.written.chains.get(&key).and_then(|chain| chain.heading.clone());
        let place = heading.unwrap_or_else(|| self.place(format!("chain {} {} {name}", table.0, table.1)));
        if ["netdev", "bridge", "arp"].contains(&table.0.as_str()) && chain.get("hook").is_some() {
            let text = "this chain also sees frames that are not IP, all of which inplay lets pass";
            self.ruleset.note(Topic::Incomplete, text, vec![place.clone()]);
        }
        let source = self.ruleset.add_source(place, None);
        let base = chain.get("hook").map(|_| self.base(chain, &key)).transpose()?;
        let id = self.ruleset.add_chain(source, base);
        match self.tables.entry(table).or_default().chains.insert(name, id) {
            None => Ok(()),
            Some(_) => Err(format!("the chain {name} is listed twice")),
        }
    }

    fn base(&self, chain: &Json, key: &(TableKey, String)) -> Result<Base, String> {
        let mut guard = self.tables.get(&key.0).map(|table| table.guard.clone()).unwrap_or_default();
        let mut hook = match text(chain, "hook")? {
            "ingress" => Hook::Ingress,
            "prerouting" => Hook::Prerouting,
            "input" => Hook::Input,
            "forward" => Hook::Forward,
            "postrouting" => Hook::Postrouting,
            "output" | "egress" => Hook::Outbound,
            other => return Err(format!("nftables has no hook called {other}")),
        };
        if hook == Hook::Ingress {
            let listed =
                self.listed.chains.get(key).into_iter().flat_map(|chain| &chain.devices).map(String::as_str);
            let devices = list(&chain["dev"]).iter().filter_map(Json::as_str).chain(listed);
            let devices: Option<Vec<_>> = devices.map(|name| interfaces::parse(name, '*')).collect();
            guard.push(match devices.filter(|devices| !devices.is_empty()) {
                Some(devices) => Test::In(devices),
                None => Test::unknown("this nft's JSON does not tell the chain's devices; import its text"),
            });
        }
        let family = match key.0.0.as_str() {
            "ip" => Some(Family::V4),
            "ip6" => Some(Family::V6),
            "inet" | "netdev" => None,
            "bridge" => {
                guard.push(Test::unknown("a bridge table sees only bridged frames, and their ports"));
                hook = if hook == Hook::Outbound { hook } else { Hook::Ingress };
                None
            }
            "arp" => {
                guard.push(Test::Any(Vec::new()));
                None
            }
            other => return Err(format!("nftables has no family called {other}")),
        };
        let drops_by_default = match chain["policy"].as_str() {
            None | Some("accept") => false,
            Some("drop") => true,
            Some(other) => return Err(format!("a chain's policy cannot be {other}")),
        };
        let priority = chain["prio"].as_i64().ok_or("a chain on a hook has no priority")?;
        Ok(Base { family, hook, priority, nat: chain["type"] == "nat", drops_by_default, guard })
    }

    fn rule(&mut self, rule: &Json) -> Result<(), String> {
        let (key, name) = (table_of(rule, "table")?, text(rule, "chain")?);
        let line =
            self.written.chains.get_mut(&(key.clone(), name.to_owned())).and_then(|chain| chain.rules.pop());
        let place = line
            .unwrap_or_else(|| self.place(format!("{} {} {name} handle {}", key.0, key.1, rule["handle"])));
        let source = self.ruleset.add_source(place, rule["comment"].as_str().map(str::to_owned));
        let table = self.tables.get(&key).filter(|table| table.chains.contains_key(name));
        let table = table.ok_or_else(|| format!("a rule is in the chain {name}, which is not listed"))?;
        let statements = rule["expr"].as_array().ok_or("a rule has no `expr`")?;
        let mut steps = statement::steps(statements, table, &key.0)?;
        let is_not_ip = |json: &Json| test::may_match_other_frames(json, &key.0);
        let drops =
            steps.iter().any(|(_, target)| !matches!(target, Target::Accept | Target::Nothing | Target::Log));
        if drops && (key.0 == "arp" || statements.iter().any(is_not_ip)) {
            self.ruleset
                .stray
                .push((source, "this rule is about frames that are not IP, which inplay lets pass".into()));
        }
        if steps.is_empty() {
            steps.push((Vec::new(), Target::Nothing));
        }
        let rules = steps.into_iter().map(|(tests, target)| Rule { tests, target, source });
        self.ruleset.chains[table.chains[name].0].rules.extend(rules);
        Ok(())
    }
}
