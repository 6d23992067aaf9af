// Part of a test double for DWSIM's automation interface. It is not a simulator.
// DWSIM_DOUBLE_FAULTS=NAME@KELVIN,... brings about a fault whenever a feed has that temperature.
using System;
using System.Collections.Generic;
using System.IO;
using System.IO.Compression;
using System.Linq;
using System.Threading;
using System.Xml.Linq;
using DWSIM.GlobalSettings;
using DWSIM.Interfaces;

namespace DWSIM.Automation
{
    public class Automation3
    {
        internal static bool Released;

        public string GetVersion() => "DWSIM version 0.0.0.0 (test double)";

        // Trap: this empties tables that open flowsheets still use.
        public void ReleaseResources() { Released = true; }

        public IFlowsheet LoadFlowsheet(string filepath) => LoadFlowsheet(filepath, null);
        public IFlowsheet LoadFlowsheet2(string filepath) => LoadFlowsheet(filepath, null);

        public IFlowsheet LoadFlowsheet(string filepath, Action UIUpdHandler = null)
        {
            XElement root;
            if (!filepath.ToLower().EndsWith("z")) root = XElement.Load(filepath);
            else
                using (var zip = new ZipArchive(File.OpenRead(filepath)))
                    root = XElement.Load(zip.Entries.Last(entry => entry.Name.EndsWith(".xml")).Open());
            // Trap: scripts run on opening. Here a script leaves a file behind.
            if (root.Element("ScriptItems").HasElements) File.WriteAllText(filepath + ".script-ran", "");
            if (root.Element("PropertyPackages").Elements().Any(p => (string)p.Element("ComponentName") == "Unknown"))
                throw new AggregateException("Error loading Property Package information.");
            File.AppendAllText(filepath + ".loads", "load\n");
            return new Flowsheet2(root);
        }

        // Trap: only the fourth variant hands the errors back.
        public void CalculateFlowsheet(IFlowsheet flowsheet, ISimulationObject sender) => CalculateFlowsheet4(flowsheet);
        public void CalculateFlowsheet2(IFlowsheet flowsheet) => CalculateFlowsheet4(flowsheet);

        public void CalculateFlowsheet3(IFlowsheet flowsheet, int timeout_seconds)
        {
            Settings.SolverTimeoutSeconds = timeout_seconds;
            CalculateFlowsheet4(flowsheet);
        }

        public List<Exception> CalculateFlowsheet4(IFlowsheet flowsheet) => ((Flowsheet2)flowsheet).Solve();
    }

    public class Flowsheet2 : IFlowsheet
    {
        readonly bool hasCompounds;
        readonly List<Block> blocks = new List<Block>();

        public bool Solved { get; set; }
        public string ErrorMessage { get; set; }
        public Dictionary<string, ISimulationObject> SimulationObjects { get; } = new Dictionary<string, ISimulationObject>();
        public ISimulationObject GetFlowsheetSimulationObject(string tag) => blocks.FirstOrDefault(block => block.Tag == tag);

        internal Flowsheet2(XElement root)
        {
            hasCompounds = root.Element("Compounds").HasElements;
            var graphics = root.Element("GraphicObjects").Elements().ToDictionary(g => (string)g.Element("Name"));
            foreach (var saved in root.Element("SimulationObjects").Elements())
            {
                var type = Type.GetType("DWSIM.Automation." + ((string)saved.Element("Type")).Split('.').Last());
                var block = (Block)Activator.CreateInstance(type ?? typeof(Block));
                block.Saved = saved;
                block.Tag = (string)graphics[block.Text("Name")].Element("Tag");
                block.Calculated = block.Text("Calculated") == "true";
                block.Load();
                SimulationObjects[block.Text("Name")] = block;
                if ((string)graphics[block.Text("Name")].Element("Active") != "false") blocks.Add(block);
            }
            foreach (var block in blocks)
            {
                block.In.AddRange(Attached(graphics[block.Text("Name")].Element("InputConnectors"), "AttachedFromObjID"));
                block.Out.AddRange(Attached(graphics[block.Text("Name")].Element("OutputConnectors"), "AttachedToObjID"));
            }
        }

        IEnumerable<Block> Attached(XElement ports, string end) =>
            ports.Elements().Where(p => p.Attribute(end) != null).Select(p => (Block)SimulationObjects[(string)p.Attribute(end)]);

        bool Fault(string name) => blocks.OfType<MaterialStream>().Any(stream => stream.In.Count == 0 &&
            (Environment.GetEnvironmentVariable("DWSIM_DOUBLE_FAULTS") ?? "").Split(',').Contains(name + "@" + stream.T));

        internal List<Exception> Solve()
        {
            var errors = new List<Exception>();
            // Traps: an empty list without any solve. Solved and every value stay as they were.
            if (!hasCompounds || Automation3.Released || Settings.CalculatorBusy || Fault("skip")) return errors;
            if (Settings.SolverTimeoutSeconds == 0) return errors;
            if (Fault("hang")) Thread.Sleep(Timeout.Infinite);
            Console.WriteLine("The solver writes to standard output.");

            Converge(errors);
            foreach (var adjust in blocks.OfType<Adjust>().Where(a => a.Text("SimultaneousAdjust") == "true"))
                adjust.Run(SimulationObjects, () => { if (errors.Count == 0) Converge(errors); });
            foreach (var recycle in blocks.OfType<EnergyRecycle>()) recycle.HandOn();
            foreach (var spec in blocks.OfType<Spec>()) spec.HandOn(SimulationObjects);
            foreach (var exchanger in blocks.OfType<HeatExchanger>())
            {
                if (Fault("nan")) exchanger.Values["PROP_HX_2"] = double.NaN;
                if (Fault("overwrite") && exchanger.Tag == "E1") exchanger.Values["PROP_HX_0"] *= 2;
            }
            // Trap: a solve that takes longer than the process-wide timeout, here two hours, is an error.
            if (Fault("long") && Settings.SolverTimeoutSeconds < 7200) errors.Add(new OperationCanceledException());
            Settings.CalculatorBusy = Fault("busy");
            Solved = errors.Count == 0;
            ErrorMessage = Solved ? "" : errors[0].Message;
            return errors;
        }

        // Traps: a recycle starts from the last state, however bad, and its iteration limit is a TimeoutException.
        void Converge(List<Exception> errors)
        {
            var recycles = blocks.OfType<Recycle>().ToList();
            if (Fault("poison")) recycles.ForEach(recycle => recycle.Outlet(0).Fill(double.NaN, double.NaN));
            for (int round = 0; round < 50; round++)
            {
                Pass(errors);
                if (errors.Count > 0 || recycles.All(recycle => recycle.Converged) || Fault("unconverged")) return;
            }
            errors.Add(new TimeoutException("Recycle reached the maximum number of iterations without converging."));
        }

        // Trap: after a failure, the blocks downstream keep their previous values.
        void Pass(List<Exception> errors)
        {
            foreach (var block in blocks) block.Calculated = false;
            var waiting = new List<Block>(blocks);
            Func<Block, bool> ready = block => block.In.All(inlet => inlet.Calculated || inlet is Recycle || inlet is EnergyRecycle);
            for (Block next; (next = waiting.FirstOrDefault(ready)) != null; waiting.Remove(next))
            {
                if (next is Mixer && Fault("partial")) continue;
                try
                {
                    next.Calculate();
                    next.Calculated = true;
                }
                catch (Exception error)
                {
                    next.ErrorMessage = error.Message;
                    errors.Add(new Exception(next.Tag + ": " + error.Message));
                }
            }
            if (waiting.Count > 0 && errors.Count == 0 && !Fault("partial"))
                errors.Add(new Exception("Infinite loop detected while obtaining flowsheet object calculation order."));
        }
    }
}
