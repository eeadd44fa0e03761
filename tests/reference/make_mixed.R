# Writes mixed.csv, and the data that are not among the package's own. Run it in this folder: Rscript make_mixed.R
suppressMessages({library(lme4); library(MuMIn)})
options(digits = 15, na.action = "na.fail")
data(Orthodont, Pixel, package = "nlme")
table_of <- function(name, y, a, b, g, k = 1, size = 1) data.frame(name, y, a, b, g = as.integer(factor(as.character(g))), k = as.integer(factor(k)), size)
samples <- list(
  sleep = with(sleepstudy, table_of("sleep", Reaction, Days, Days %% 2, Subject)),
  teeth = with(Orthodont, table_of("teeth", distance, age, as.integer(Sex == "Female"), Subject)),
  pastes = with(Pastes, table_of("pastes", strength, seq_along(cask) %% 2, seq_along(cask) %% 7, batch, cask)),
  pixel = with(Pixel, table_of("pixel", pixel, day, day^2, Dog, Side)),
  dye = with(Dyestuff2, table_of("dye", Yield, seq_along(Yield) %% 2, seq_along(Yield) %% 5, Batch)),
  cattle = with(cbpp, table_of("cattle", incidence / size, as.integer(period), as.integer(period == 1), herd, 1, size)),
  ticks = with(grouseticks[1:200, ], table_of("ticks", TICKS, as.integer(YEAR), round(cHEIGHT / 30, 3), BROOD, 1, 1 + seq_along(TICKS) %% 3))
)
write.csv(do.call(rbind, samples), "mixed_data.csv", row.names = FALSE)

linear <- function(name, random) {
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-11))
  eval(bquote(lmer(.(as.formula(paste("y ~ a + b +", random))), samples[[.(name)]], REML = FALSE, control = .(control))))
}
tight <- glmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), tolPwrss = 1e-11)
fits <- list(
  sleep = linear("sleep", "(1 + a | g)"),
  teeth = linear("teeth", "(1 | g)"),
  pastes = linear("pastes", "(1 | g/k)"),
  pixel = linear("pixel", "(1 + a | g) + (1 | g:k)"),
  dye = linear("dye", "(1 | g)"),
  cattle = glmer(y ~ a + b + (1 | g), samples$cattle, binomial, weights = size, nAGQ = 25, control = tight),
  ticks = glmer(y ~ a + b + offset(log(size)) + (1 | g), samples$ticks, poisson, nAGQ = 60, control = tight)
)
found <- list()
keep <- function(name, part, values) found[[length(found) + 1]] <<- data.frame(name, part, value = unname(c(values)))
for (name in names(fits)) {
  fit <- fits[[name]]; data <- samples[[name]]
  parts <- as.data.frame(VarCorr(fit))
  keep(name, "coef", fixef(fit))
  keep(name, "components", parts$sdcor[order(match(parts$grp, c("g", "k:g", "g:k", "Residual")))])
  keep(name, "effects", unlist(ranef(fit)$g[1:5, ]))
  keep(name, "spreads", sqrt(attr(ranef(fit)$g, "postVar")[1, 1, 1:5]))
  keep(name, "conditional", fitted(fit)[1:5])
  # With several nodes, lme4 leaves out the likelihood of the saturated model.
  saturated <- switch(name, cattle = with(data, dbinom(round(y * size), size, y, log = TRUE)), ticks = with(data, dpois(y, y, log = TRUE)), 0)
  keep(name, "aic", AIC(fit) - 2 * sum(saturated))
}
for (name in c("teeth", "pastes")) {
  rows <- samples[[name]]
  table <- suppressMessages(dredge(update(fits[[name]], data = rows)))
  keep(name, "aicc weights", table$weight[order(as.integer(rownames(table)))])
  keep(name, "aicc coef", coef(model.avg(table), full = TRUE)[c("(Intercept)", "a", "b")])
}
write.csv(do.call(rbind, found), "mixed.csv", row.names = FALSE)
