# Times one fit, and writes its seconds and then its results, one to a line: Rscript r_peers.R JOB TABLE.csv
arguments <- commandArgs(trailingOnly = TRUE)
records <- read.csv(arguments[2])

# Gives -2 log-likelihood.
fit_visits <- function() {
  allowed <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), 0)
  model <- msm::msm(
    state ~ years, subject = PTNUM, data = records, qmatrix = allowed / 4, gen.inits = TRUE,
    deathexact = 4, covariates = ~dage, control = list(fnscale = 4000, maxit = 10000)
  )
  model$minus2loglik
}

# Gives the probabilities at the times 1 to 9, state by state, and then their standard errors.
fit_shares <- function() {
  states <- sort(unique(records$state))
  records$entered <- factor(records$entered, c(-1, states))
  records$state <- factor(records$state, states)
  model <- survival::survfit(survival::Surv(start, end, entered) ~ 1, data = records, id = id, istate = state)
  at_times <- summary(model, times = 1:9)
  c(at_times$pstate, at_times$std.err)
}

invisible(loadNamespace(arguments[1]))
fit <- list(msm = fit_visits, survival = fit_shares)[[arguments[1]]]
seconds <- system.time(results <- fit())[["elapsed"]]
cat(format(c(seconds, results), digits = 12), sep = "\n")
