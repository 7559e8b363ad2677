# Writes tximport_input.csv, and tximport's counts of genes from it. Run it in this folder.
set.seed(1)
n <- 24
input <- expand.grid(transcript = sprintf("T%02d.1", 1:n), sample = c("a", "b", "c", "d"))
input$gene <- sprintf("G%d", (0:(n - 1)) %% 9)
input$length <- round(rep(runif(n, 300, 4000), 4) * runif(4 * n, 0.95, 1.05), 1)
input$count <- round(rexp(4 * n, 1 / 200), 2) * (input$gene != "G0") * (input$gene != "G1" | input$sample != "b")
write.csv(input, "tximport_input.csv", row.names = FALSE)

files <- sapply(split(input, input$sample), function(own) {
  rate <- own$count / own$length
  table <- data.frame(Name = own$transcript, Length = 1, EffectiveLength = own$length,
                      TPM = 1e6 * rate / sum(rate), NumReads = own$count)
  path <- tempfile()
  write.table(table, path, sep = "\t", quote = FALSE, row.names = FALSE)
  path
})
found <- tximport::tximport(files, "salmon", tx2gene = input[1:n, c("transcript", "gene")],
                            countsFromAbundance = "lengthScaledTPM", dropInfReps = TRUE)
write.csv(found$counts, "tximport_counts.csv")
