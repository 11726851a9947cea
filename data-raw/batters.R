# The figures of Efron and Morris (1975).

players <- c(
  "Roberto Clemente", "Frank Robinson", "Frank Howard", "Jay Johnstone", "Ken Berry", "Jim Spencer",
  "Don Kessinger", "Luis Alvarado", "Ron Santo", "Ron Swoboda", "Del Unser", "Billy Williams",
  "George Scott", "Rico Petrocelli", "Ellie Rodriguez", "Bert Campaneris", "Thurman Munson",
  "Max Alvis"
)
hits <- c(18L, 17L, 16L, 15L, 14L, 14L, 13L, 12L, 11L, 11L, 10L, 10L, 10L, 10L, 10L, 9L, 8L, 7L)

batters <- data.frame(
  player = factor(players, players),
  at_bats = 45L,
  hits = hits,
  average = hits / 45,
  later_at_bats = as.integer(
    c(367, 426, 521, 275, 418, 466, 586, 138, 510, 200, 277, 270, 435, 538, 186, 558, 408, 70)
  ),
  later_average = c(
    346, 298, 276, 222, 273, 270, 263, 210, 269, 230, 264, 256, 303, 264, 226, 285, 316, 200
  ) / 1000
)

save(batters, file = "data/batters.rda", compress = "xz")
