# Writes weighted ordinal and multinomial fits, and pooled tests, on the package's wage data. Run it in this folder.
wages <- read.csv("../../macv_sm/datasets/wages.csv")
wages$band <- cut(wages$wage, c(0, 3.2, 4.7, 7, Inf), labels = FALSE)
wages$size <- 1 + wages$numdep / 2
model <- factor(band) ~ educ + exper + female
rows <- list()
add <- function(what, values) rows[[what]] <<- data.frame(what, position = seq_along(values), value = sprintf("%.12g", values))
for (link in c("logit", "probit", "cloglog")) {
  fit <- ordinal::clm(model, data = wages, weights = size, link = link, control = list(gradTol = 1e-10))
  add(link, c(fit$beta, fit$alpha, AIC(fit)))
}
fit <- nnet::multinom(model, wages, weights = size, reltol = 1e-16, maxit = 5000, trace = FALSE)
add("multinomial", c(t(coef(fit)), AIC(fit)))

# Five made-up imputations of a third of educ.
fits <- lapply(1:5, function(m) {
  row <- seq_len(nrow(wages)) - 1
  lm(lwage ~ educ + exper + female, transform(wages, educ = educ + (row %% 3 == 0) * ((row * (m + 1) + m) %% 7 - 3)))
})
add("rubin", unlist(mice::pool(fits, dfcom = 40)$pooled[, c("estimate", "t", "df", "fmi")]))
for (df in c(40, Inf)) {
  test <- mitml::testConstraints(fits, constraints = c("educ - 0.08", "exper - 0.01"), df.com = if (is.finite(df)) df)
  add(paste("joint", df), test$test[1, c("F.value", "df2", "P(>F)")])
}
write.csv(do.call(rbind, rows), "categories.csv", row.names = FALSE, quote = FALSE)
