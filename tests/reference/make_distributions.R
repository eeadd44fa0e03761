# Writes distributions.csv, and the data that are not among the package's own. Run it in this folder:
# Rscript make_distributions.R
suppressMessages({library(AER); library(pscl); library(betareg); library(survival)})
options(digits = 15)
own <- function(name) read.csv(file.path("..", "..", "macv_sm", "datasets", paste0(name, ".csv")))
data(PSID1976, RecreationDemand, package = "AER")
data(GasolineYield, package = "betareg")
table_of <- function(name, y, a, b, c, set = 0, w = 1) data.frame(name, y, a, b, c, set, w)
others <- rbind(
  with(PSID1976[seq(1, 753, 2), ], table_of("hours", pmin(hours, 2000), education, experience, youngkids, 0, 1 + age %% 3 / 2)),
  with(RecreationDemand[seq(1, 659, 2), ], table_of("trips", trips, quality, costS, income, 0, 1 + (ski == "yes"))),
  with(GasolineYield, table_of("gasoline", yield, temp, gravity, pressure)),
  with(infert, table_of("infert", case, spontaneous, induced, parity, stratum)),
  with(infert, table_of("pooled", case, spontaneous, induced, parity, pooled.stratum))
)
write.csv(others, "distributions_data.csv", row.names = FALSE)
other <- function(name) others[others$name == name, ]

found <- list()
keep <- function(name, part, values) found[[length(found) + 1]] <<- data.frame(name, part, value = unname(c(values)))
# The mean slope of a prediction in each variable, by central differences.
slopes <- function(predicted, data, variables) sapply(variables, function(v) {
  moved <- function(h) { data[[v]] <- data[[v]] + h; predicted(data) }
  h <- 1e-5 * sd(data[[v]])
  weighted.mean((moved(h) - moved(-h)) / (2 * h), if (is.null(data$w)) rep(1, nrow(data)) else data$w)
})

tobit_case <- function(name, fit, data, variables, right) {
  observed <- function(rows) sapply(predict(fit, rows), function(m) {
    integrate(function(y) pnorm(y, m, fit$scale, lower.tail = FALSE), 0, right, rel.tol = 1e-12)$value
  })
  keep(name, "coef", c(coef(fit), log(fit$scale)))
  keep(name, "error", sqrt(diag(vcov(fit))))
  keep(name, "mean", observed(data[1:5, ]))
  keep(name, "effect", slopes(observed, data, variables))
}
tight <- survreg.control(rel.tolerance = 1e-13)
tobit_case("affairs", tobit(affairs ~ age + yearsmarried + rating, data = own("affairs"), robust = TRUE, control = tight),
           own("affairs"), c("age", "yearsmarried", "rating"), Inf)
tobit_case("hours", tobit(y ~ a + b + c, right = 2000, data = other("hours"), weights = w, robust = TRUE, control = tight),
           other("hours"), c("a", "b", "c"), 2000)

# With weights, zeroinfl stops short of the maximum in theta, so the rows are repeated.
repeated <- other("trips")[rep(seq_along(other("trips")$w), other("trips")$w), ]
for (hurdled in c(FALSE, TRUE)) for (dist in c("poisson", "negbin")) {
  model <- if (hurdled) hurdle else zeroinfl
  fits <- list(
    articles = model(art ~ fem + kid5 + ment | ment, own("articles"), dist = dist, reltol = 1e-15),
    trips = model(y ~ a + b + offset(log(c) / 4) | a, repeated, dist = dist, reltol = 1e-15)
  )
  for (name in names(fits)) {
    fit <- fits[[name]]; data <- if (name == "trips") other(name) else own(name)
    label <- paste(name, if (hurdled) "hurdle" else "inflated", if (dist == "negbin") "nb2" else dist)
    keep(label, "coef", c(coef(fit), 1 / as.numeric(fit$theta)))
    keep(label, "aic", AIC(fit))
    keep(label, "mean", predict(fit, data)[1:5])
    keep(label, "prob", predict(fit, type = "prob")[1, 1:4])
    keep(label, "effect", slopes(function(rows) predict(fit, rows), data, if (name == "trips") c("a", "b") else c("kid5", "ment")))
  }
}

fits <- list(
  reading = betareg(accuracy ~ dyslexia + iq | dyslexia + iq, own("reading")),
  gasoline = betareg(y ~ a + b + c | a, other("gasoline"))
)
for (name in names(fits)) {
  fit <- fits[[name]]; data <- if (name == "reading") own(name) else other(name)
  keep(name, "coef", coef(fit))
  keep(name, "aic", AIC(fit))
  keep(name, "mean", predict(fit)[1:5])
  keep(name, "effect", slopes(function(rows) predict(fit, rows), data, if (name == "reading") "iq" else c("a", "b", "c")))
}

tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13)
travel <- with(own("travel"), table_of("travel", choice, wait, gcost, 0, individual))
for (data in list(other("infert"), other("pooled"), travel)) {
  fit <- clogit(y ~ a + b + strata(set), data, control = tight)
  keep(data$name[1], "coef", coef(fit))
  keep(data$name[1], "aic", c(AIC(fit), BIC(fit)))
  if (data$name[1] == "pooled") next
  odds <- exp(predict(fit, type = "lp"))
  chance <- odds / ave(odds, data$set, FUN = sum)
  keep(data$name[1], "mean", chance[1:5])
  keep(data$name[1], "effect", coef(fit) * mean(chance * (1 - chance)))
}
write.csv(do.call(rbind, found), "distributions.csv", row.names = FALSE)
