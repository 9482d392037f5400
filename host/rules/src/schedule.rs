//! The times that a cron line names in a time zone.

use croner::{
    Cron,
    errors::CronError,
    parser::{CronParser, Seconds, Year},
};
use jiff::{
    civil::DateTime,
    tz::{AmbiguousOffset, TimeZone, TimeZoneDatabase},
};

use crate::{Timestamp, text};

pub(crate) const DEFAULT_TIME_ZONE: &str = "UTC";
const LINE_BYTES: usize = 512;
const MINUTE_MILLIS: i64 = 60_000;
const FIELDS: &str = "minute, hour, day of month, month and day of week";

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Schedule {
    cron: Cron,
    zone: TimeZone,
}

pub(crate) fn parse_cron(line: &str) -> Result<Cron, String> {
    let refusal = |cause: &str| format!("{} is not a cron line: {cause}", text::quoted(line));
    let fields = line.split_whitespace().count();
    if line.len() > LINE_BYTES {
        return Err(refusal(&format!("it has over {LINE_BYTES} bytes")));
    }
    if fields != 5 && !line.trim_start().starts_with('@') {
        return Err(refusal(&format!("it needs 5 fields ({FIELDS}), and has {fields}")));
    }
    let parser = CronParser::builder().seconds(Seconds::Disallowed).year(Year::Disallowed);
    let parser = parser.sloppy_ranges(true).build();
    let cron = parser.parse(line).map_err(|error| refusal(&explain(&parser, line, error)))?;
    // Any date that comes at all does so within 400 years of any other.
    match cron.find_next_occurrence(&DateTime::constant(4590, 1, 1, 0, 0, 0, 0), true) {
        Ok(_) => Ok(cron),
        Err(_) => Err(format!("the schedule {} names a day that never comes", text::quoted(line))),
    }
}

/// Says what is wrong with a line, and in which field, which the parser does not.
fn explain(parser: &CronParser, line: &str, error: CronError) -> String {
    const RANGES: [&str; 5] = [
        "minute (0 to 59)",
        "hour (0 to 23)",
        "day of month (1 to 31)",
        "month (1 to 12, or JAN to DEC)",
        "day of week (0 to 7, or SUN to SAT)",
    ];
    if line.trim_start().starts_with('@') {
        return "the short forms are @hourly, @daily, @weekly, @monthly and @yearly".to_owned();
    }
    let cause = match error {
        CronError::InvalidPattern(cause)
        | CronError::IllegalCharacters(cause)
        | CronError::ComponentError(cause) => cause,
        other => other.to_string(),
    };
    let cause = text::shortened(cause.trim_end_matches('.'), LINE_BYTES);
    let is_wrong = |(position, field): &(usize, &str)| {
        let mut alone = ["*"; 5];
        alone[*position] = field;
        parser.parse(&alone.join(" ")).is_err()
    };
    match line.split_whitespace().take(5).enumerate().find(is_wrong) {
        Some((at, field)) => format!("{} is no {}: {cause}", text::quoted(field), RANGES[at]),
        None => cause,
    }
}

/// The zones are part of the binary, so every runner has the same, with or without files for them.
pub(crate) fn parse_time_zone(name: &str) -> Result<TimeZone, String> {
    let bundled = TimeZoneDatabase::bundled();
    bundled.get(name).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
        let zones: Vec<String> = bundled.available().map(|it| it.to_string()).collect();
        let (city, lower) = (format!("/{name}").replace(' ', "_"), str::to_ascii_lowercase);
        let by_city = zones.iter().find(|zone| lower(zone).ends_with(&lower(&city)));
        let is_near = |zone: &&String| {
            name.len() <= LINE_BYTES && strsim::damerau_levenshtein(&lower(zone), &lower(name)) <= 2
        };
        let unknown = format!("unknown time zone {}", text::quoted(name));
        match by_city.or_else(|| zones.iter().filter(|zone| zone.contains('/')).find(is_near)) {
            Some(zone) => format!("{unknown}; did you mean `{zone}`?"),
            None => format!("{unknown}; use an IANA name, such as `Europe/Berlin` or `UTC`"),
        }
    })
}

impl Schedule {
    pub(crate) fn new(line: &str, time_zone: Option<&str>) -> Result<Self, String> {
        let zone = parse_time_zone(time_zone.unwrap_or(DEFAULT_TIME_ZONE))?;
        Ok(Self { cron: parse_cron(line)?, zone })
    }

    /// The first of its times that is later than `after`. There is none past the year 5000.
    pub(crate) fn next(&self, after: Timestamp) -> Option<Timestamp> {
        let start = jiff::Timestamp::from_second(after.0.div_euclid(1000)).ok()?;
        let start = start.to_zoned_datetime(self.zone.clone());
        // A line for every hour names no time of day, so it keeps its pace when the clocks change.
        if (0..24).all(|hour| self.cron.pattern.hour_match(hour) == Ok(true)) {
            let next = self.cron.find_next_occurrence(&start, false).ok()?;
            return Some(Timestamp(next.timestamp().as_millisecond()));
        }
        let instants = self.cron.iter_after(start.datetime()).map_while(|it| self.instant_of(it));
        instants.map(|instant| Timestamp(instant.as_millisecond())).find(|next| *next > after)
    }

    /// The last of its times up to `now`, given that `first` is one of them.
    pub(crate) fn latest(&self, first: Timestamp, now: Timestamp) -> Timestamp {
        let next = |after: Timestamp| self.next(after).filter(|next| *next <= now);
        // A year of missed minutes would take long to walk through, so the walk starts near the end.
        let starts = (0..40).map(|power| Timestamp(now.0 - (MINUTE_MILLIS << power)).max(first));
        let mut starts = starts.filter(|start| *start == first || next(*start).is_some());
        let start = starts.next().unwrap_or(first);
        std::iter::successors(Some(start), |time| next(*time)).last().unwrap_or(first)
    }

    /// A local time that is skipped comes right after the gap, and one that is repeated comes the
    /// first time.
    fn instant_of(&self, local: DateTime) -> Option<jiff::Timestamp> {
        let ambiguous = self.zone.to_ambiguous_timestamp(local);
        let earlier = ambiguous.earlier().ok()?;
        match ambiguous.offset() {
            AmbiguousOffset::Gap { .. } => Some(self.zone.following(earlier).next()?.timestamp()),
            AmbiguousOffset::Fold { .. } | AmbiguousOffset::Unambiguous { .. } => Some(earlier),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(time: &str) -> Timestamp {
        Timestamp(time.parse::<jiff::Timestamp>().unwrap().as_millisecond())
    }

    #[track_caller]
    fn assert_runs(line: &str, zone: &str, after: &str, expected: &[&str]) {
        let schedule = Schedule::new(line, Some(zone)).unwrap();
        let runs = std::iter::successors(schedule.next(at(after)), |last| schedule.next(*last));
        let runs: Vec<_> = runs.take(expected.len()).map(|run| run.to_string()).collect();
        assert_eq!(runs, expected.iter().map(|time| at(time).to_string()).collect::<Vec<_>>());
    }

    #[test]
    fn a_time_that_daylight_saving_skips_runs_once_right_after_the_gap() {
        let (berlin, eve) = ("Europe/Berlin", "2027-03-27T12:00+01");
        assert_runs("30 2 * * *", berlin, eve, &["2027-03-28T03:00+02", "2027-03-29T02:30+02"]);
        assert_runs("*/15 2 * * *", berlin, eve, &["2027-03-28T03:00+02", "2027-03-29T02:00+02"]);
        assert_runs("0 2,3 * * *", berlin, eve, &["2027-03-28T03:00+02", "2027-03-29T02:00+02"]);
        // This gap ends at midnight, on a day that the line does not name.
        assert_runs("30 23 30 3 *", "America/Nuuk", "2024-03-01T00:00Z", &["2024-03-31T00:00-01"]);
    }

    #[test]
    fn a_time_that_daylight_saving_repeats_runs_the_first_time_only() {
        let (berlin, eve) = ("Europe/Berlin", "2026-10-24T12:00+02");
        assert_runs("30 2 * * *", berlin, eve, &["2026-10-25T02:30+02", "2026-10-26T02:30+01"]);
        let twice = ["2026-10-25T02:00+02", "2026-10-25T02:30+02", "2026-10-26T02:00+01"];
        assert_runs("*/30 2 * * *", berlin, eve, &twice);
        assert_runs("30 2 * * *", berlin, "2026-10-25T02:10+01", &["2026-10-26T02:30+01"]);
    }

    #[test]
    fn a_line_for_every_hour_keeps_its_pace_through_both_changes() {
        let hourly = ["2026-10-25T02:00+02", "2026-10-25T02:00+01", "2026-10-25T03:00+01"];
        assert_runs("0 * * * *", "Europe/Berlin", "2026-10-25T01:30+02", &hourly);
        let hourly = ["2027-03-28T01:30+01", "2027-03-28T03:30+02", "2027-03-28T04:30+02"];
        assert_runs("30 * * * *", "Europe/Berlin", "2027-03-28T01:00+01", &hourly);
    }

    #[test]
    fn a_day_that_a_month_lacks_is_passed_over() {
        let start = "2027-01-31T00:00Z";
        assert_runs("0 0 31 * *", "UTC", start, &["2027-03-31T00:00Z", "2027-05-31T00:00Z"]);
        assert_runs("0 0 L * *", "UTC", start, &["2027-02-28T00:00Z", "2027-03-31T00:00Z"]);
        assert_runs("0 0 L 2 *", "UTC", "2028-01-01T00:00Z", &["2028-02-29T00:00Z"]);
        assert_runs("0 0 29 2 *", "UTC", start, &["2028-02-29T00:00Z", "2032-02-29T00:00Z"]);
        assert_runs("0 0 29 2 *", "UTC", "2096-03-01T00:00Z", &["2104-02-29T00:00Z"]);
    }

    #[test]
    fn the_forms_that_other_crons_take_are_taken() {
        let thursday = "2026-12-24T00:00:30Z";
        assert_runs("@daily", "utc", thursday, &["2026-12-25T00:00Z"]);
        assert_runs(" 5/20\t9 * * mon-Fri ", "UTC", thursday, &["2026-12-24T09:05Z"]);
        assert_runs("0 0 * * MON#1", "UTC", thursday, &["2027-01-04T00:00Z"]);
        assert_runs("0 0 * * FRI#L", "UTC", thursday, &["2026-12-25T00:00Z", "2027-01-29T00:00Z"]);
        assert_runs("0 0 * * 7", "UTC", thursday, &["2026-12-27T00:00Z"]);
        assert_runs("0 0 1 * MON", "UTC", thursday, &["2026-12-28T00:00Z", "2027-01-01T00:00Z"]);
    }

    #[test]
    fn the_latest_of_the_missed_times_is_found() {
        let latest = |line, first, now| {
            Schedule::new(line, None).unwrap().latest(at(first), at(now)).to_string()
        };
        let first = "2026-01-01T00:00Z";
        assert_eq!(latest("* * * * *", first, "2036-06-01T10:20:30Z"), "2036-06-01T10:20:00.000Z");
        assert_eq!(latest("0 0 1 * *", first, "2026-03-31T00:00Z"), "2026-03-01T00:00:00.000Z");
        assert_eq!(latest("0 0 1 * *", first, "2026-01-31T00:00Z"), "2026-01-01T00:00:00.000Z");
    }
}
