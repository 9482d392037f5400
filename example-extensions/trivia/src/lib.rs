//! Timed questions. A game goes away by its TTL, and an answer changes the game and the
//! player's score in one atomic call, so nobody scores twice.

use std::{cmp::Reverse, collections::BTreeSet, time::Duration};

use cubbyhole_sdk::{Error, Expiry, Namespace, Result, settings};
use serde::{Deserialize, Serialize};

const GAMES: Namespace<Game> = Namespace::new("games");
const SCORES: Namespace<Score> = Namespace::new("scores");

/// The first right answer earns this, and each later one a point less, down to one.
const FIRST_PRIZE: u64 = 3;
const LEADERS: usize = 10;

#[derive(Serialize, Deserialize)]
struct Game {
    question: String,
    answer: String,
    players: BTreeSet<String>,
    winners: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct Score {
    points: u64,
    answers: u64,
}

#[derive(Deserialize)]
struct Start {
    game: String,
    question: String,
    answer: String,
}

#[derive(Deserialize)]
struct Named {
    game: String,
}

#[derive(Serialize)]
struct Round {
    question: String,
    /// Milliseconds since 1970.
    ends_at: Option<u64>,
}

#[derive(Deserialize)]
struct Answer {
    game: String,
    player: String,
    answer: String,
}

#[derive(Serialize)]
struct Verdict {
    correct: bool,
    points: u64,
}

#[derive(Serialize)]
struct Leader {
    player: String,
    points: u64,
}

struct Trivia;

#[cubbyhole_sdk::extension]
impl Trivia {
    /// Opens a game, unless one of that name is still running.
    fn start(Start { game: name, question, answer }: Start) -> Result<Round> {
        if GAMES.get(&name)?.is_some() {
            return Err(format!("the game `{name}` is still running").into());
        }
        let round = Duration::from_secs(settings::require("round_seconds")?);
        let game = Game { question, answer, players: BTreeSet::new(), winners: 0 };
        let stamp = GAMES.put_with(&name, &game, round)?;
        Ok(Round { question: game.question, ends_at: stamp.expires_at })
    }

    /// Shows a running game, without its answer.
    fn game(Named { game: name }: Named) -> Result<Round> {
        let game = GAMES.entry(&name)?.ok_or_else(|| not_running(&name))?;
        Ok(Round { question: game.value.question, ends_at: game.stamp.expires_at })
    }

    /// Takes a player's one answer, and tells their new total.
    fn answer(input: Answer) -> Result<Verdict> {
        let mut game = GAMES.get(&input.game)?.ok_or_else(|| not_running(&input.game))?;
        if !game.players.insert(input.player.clone()) {
            return Err(format!("{} has answered already", input.player).into());
        }
        let mut score = SCORES.get(&input.player)?.unwrap_or_default();
        score.answers += 1;
        let correct = input.answer.trim().to_lowercase() == game.answer.trim().to_lowercase();
        if correct {
            score.points += FIRST_PRIZE.saturating_sub(game.winners).max(1);
            game.winners += 1;
        }
        GAMES.put_with(&input.game, &game, Expiry::Keep)?;
        SCORES.put(&input.player, &score)?;
        Ok(Verdict { correct, points: score.points })
    }

    /// The ten best players, and among equals, by name.
    fn leaderboard() -> Result<Vec<Leader>> {
        let mut leaders = Vec::new();
        for score in SCORES.list().entries() {
            let score = score?;
            leaders.push(Leader { player: score.key, points: score.value.points });
            leaders.sort_by_key(|leader| Reverse(leader.points));
            leaders.truncate(LEADERS);
        }
        Ok(leaders)
    }
}

fn not_running(game: &str) -> Error {
    format!("no game `{game}` is running").into()
}

#[cfg(test)]
mod tests;
